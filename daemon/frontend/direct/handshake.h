/*
 * The fixed newstyle handshake. An option is taken only when the last one's reply has been sent,
 * which bounds the output. One that needs the disk stays in the input until it is answered.
 */
#pragma once

#include "frontend/direct/state.h"

void handshake_begin(struct conversation *conversation);
/* Takes the flags or one option. False if it has to wait. */
bool handshake_step(struct conversation *conversation);
/* These two end the phase of opening. */
void handshake_accept(struct conversation *conversation, const struct served_disk *disk);
void handshake_refuse(struct conversation *conversation, const char *why);
