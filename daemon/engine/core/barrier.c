#include "engine/core/barrier.h"

#include "engine/core/wakeups.h"

void barrier_init(struct barrier *barrier)
{
    *barrier = (struct barrier){.stage = FREEZE_THAWED};
    list_init(&barrier->held);
}

void barrier_hold_write(struct client *client, struct waiter *waiter, enum held_until until)
{
    waiter->mark = until;
    list_append(&client->barrier.held, &waiter->link);
    client->engine->wakeups->write_held(client, waiter);
}

void barrier_note_change_begun(struct client *client)
{
    client->barrier.disk_changes++;
}

void barrier_note_change_ended(struct client *client)
{
    client->barrier.disk_changes--;
    wake_freeze(client);
}
