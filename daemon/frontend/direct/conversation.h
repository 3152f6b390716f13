/*
 * The NBD protocol as a machine that bytes go into and come out of. Its owner moves the bytes, in
 * pieces of any size. state.h has the phases.
 */
#pragma once

#include <sys/uio.h>

#include "frontend/direct/state.h"

#define INPUT_PARTS_MAX 2U
#define OUTPUT_PARTS_MAX (1 + 2 * CONVERSATION_COMMANDS)

/* Follow it with handshake_begin or saved_restore. */
void conversation_init(struct conversation *conversation, const char *name,
                       int (*check_change)(struct conversation *conversation),
                       void (*on_answer)(struct conversation *conversation));
/* No request may be in flight. */
void conversation_destroy(struct conversation *conversation);

/* Acts on as much of the input as it can. */
void conversation_advance(struct conversation *conversation);
/* While it waits for the disk it takes a little too, so that a hang-up is noticed. */
bool conversation_wants_input(const struct conversation *conversation);
/* Says where the next input goes, and gives the number of parts. */
unsigned conversation_input_room(struct conversation *conversation, struct iovec *parts);
void conversation_received(struct conversation *conversation, size_t count);

bool conversation_has_output(const struct conversation *conversation);
/* Lists all that waits to be sent, and gives the number of parts. */
unsigned conversation_output(const struct conversation *conversation, struct iovec *parts);
void conversation_sent(struct conversation *conversation, size_t count);

/* It is broken, or is closing and has said everything. */
bool conversation_is_over(const struct conversation *conversation);
/* Frees the memory that no request needs now. */
void conversation_rest(struct conversation *conversation);
