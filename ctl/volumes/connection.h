/* Speaks HTTP with one caller of the volume plugin, through libmicrohttpd. */
#pragma once

#include "volumes/call.h"

/* Answers one request, closes the socket, and returns when all work of that request is done. */
void connection_serve(const struct volume_plugin *plugin, int socket);
