/* Shorthands for libxml2. Each reader takes NULL for a node that is absent. */
#pragma once

#include <libxml/tree.h>

#include "common/error.h"

#define XML_FOR_EACH(node, parent, name)                                                           \
    for (xmlNode * (node) = xml_child(parent, name); (node); (node) = xml_next(node))

/* Frees the text. NULL passes through and leaves the error alone. */
xmlDoc *xml_take(char *text, struct error *error);
/* Indented; the caller frees it. */
char *xml_print(xmlNode *node);

xmlNode *xml_child(const xmlNode *parent, const char *name);
/* The next sibling of the same name. */
xmlNode *xml_next(const xmlNode *node);
/* These give "" for what is absent. The text lives as long as the node is unchanged. */
const char *xml_text(const xmlNode *node);
const char *xml_get(const xmlNode *node, const char *attribute);
bool xml_says(const xmlNode *node, const char *attribute, const char *value);

/* A NULL value removes the attribute. */
void xml_set(xmlNode *node, const char *attribute, const char *value);
xmlNode *xml_add(xmlNode *parent, const char *name);
void xml_delete(xmlNode *node);
