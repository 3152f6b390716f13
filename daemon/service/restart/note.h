/*
 * The note that a daemon leaves for the program that replaces it: a JSON object in a memory file.
 * It has the settings that cannot change, the config in force, how each disk was held, the state of
 * each frontend, the open calls, and the names of the inherited descriptors. Paths are in
 * hexadecimal, since they need not be UTF-8.
 *
 * A reader ignores keys that it does not know. NOTE_VERSION grows only with a change that an older
 * reader would get wrong, also in a frontend's state, and a release reads all earlier versions.
 */
#pragma once

#include "service/export/exports.h"

#define NOTE_VERSION 1U

/* All that note_check needs. */
json_t *note_describe(const struct exports *exports);
/* Adds the frontends, the calls and the descriptors. It takes `calls` over. */
void note_complete(json_t *note, struct exports *exports, json_t *calls);
/* Replaces what the memory file held. */
int note_write(const json_t *note, int fd, struct error *error);

/* NULL if it is no note, or one of a version or a cache format that this program does not know. */
json_t *note_read(int fd, struct error *error);
/* Fills common/inherited.h, and sets the program's path. */
void note_inherit(const json_t *note);
/* Refuses a config under which a guest would lose its connection or its disk. */
int note_check(const json_t *note, const struct config *config, struct error *error);
/* The config that was in force. It is only for a daemon that has a config file. */
struct config *note_restore_config(const json_t *note, const char *path, struct error *error);
/* Suspends the export, so that it takes over what the note has for it. */
void note_pass_to_export(const json_t *note, struct export *export);
/* Releases the inherited descriptors of the daemon, and of clients that are gone. */
void note_release(const json_t *note, const struct exports *exports);
