#include "libvirt/xml.h"

#include <libxml/parser.h>
#include <stdlib.h>
#include <string.h>

#include "common/memory.h"

xmlDoc *xml_take(char *text, struct error *error)
{
    if (!text)
        return NULL;
    xmlDoc *document = xmlReadMemory(text, (int)strlen(text), NULL, "UTF-8",
                                     XML_PARSE_NONET | XML_PARSE_NOBLANKS | XML_PARSE_NOERROR |
                                         XML_PARSE_NOWARNING);
    if (!document)
        error_set(error, 0, "virsh printed something that is not XML");
    free(text);
    return document;
}

char *xml_print(xmlNode *node)
{
    xmlBuffer *buffer = xmlBufferCreate();
    if (!buffer || xmlNodeDump(buffer, node->doc, node, 0, 1) < 0)
        out_of_memory();
    char *text = must_strdup((const char *)xmlBufferContent(buffer));
    xmlBufferFree(buffer);
    return text;
}

static xmlNode *first_named(xmlNode *node, const xmlChar *name)
{
    while (node && (node->type != XML_ELEMENT_NODE || !xmlStrEqual(node->name, name)))
        node = node->next;
    return node;
}

xmlNode *xml_child(const xmlNode *parent, const char *name)
{
    return parent ? first_named(parent->children, BAD_CAST name) : NULL;
}

xmlNode *xml_next(const xmlNode *node)
{
    return first_named(node->next, node->name);
}

static const char *content_of(const xmlNode *text)
{
    return text && text->type == XML_TEXT_NODE ? (const char *)text->content : "";
}

const char *xml_text(const xmlNode *node)
{
    return content_of(node ? node->children : NULL);
}

const char *xml_get(const xmlNode *node, const char *attribute)
{
    const xmlAttr *found = node ? xmlHasProp(node, BAD_CAST attribute) : NULL;
    return content_of(found ? found->children : NULL);
}

bool xml_says(const xmlNode *node, const char *attribute, const char *value)
{
    return strcmp(xml_get(node, attribute), value) == 0;
}

void xml_set(xmlNode *node, const char *attribute, const char *value)
{
    if (!value)
        xmlUnsetProp(node, BAD_CAST attribute);
    else if (!xmlSetProp(node, BAD_CAST attribute, BAD_CAST value))
        out_of_memory();
}

xmlNode *xml_add(xmlNode *parent, const char *name)
{
    xmlNode *node = xmlNewChild(parent, NULL, BAD_CAST name, NULL);
    if (!node)
        out_of_memory();
    return node;
}

void xml_delete(xmlNode *node)
{
    xmlUnlinkNode(node);
    xmlFreeNode(node);
}
