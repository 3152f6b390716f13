/* A direct connection in its handshake: the timeout, and a restart that is called off. */
#include <sys/socket.h>
#include <unistd.h>

#include "../unit.h"
#include "common/json.h"
#include "frontend/direct/guests.h"

#define GREETING_BYTES 18

static struct real_loop real;
static struct connections set;
static struct guests guests;
static uint64_t time_ns;
static int peer;

static uint64_t read_clock(struct loop *loop)
{
    (void)loop;
    return time_ns;
}

static void ignore_change(struct connections *changed)
{
    (void)changed;
}

/* What the peer gets after a few turns: a count, 0 for a hang-up, or -1 for nothing. */
static ssize_t hear(void)
{
    char bytes[256];
    for (int turn = 0; turn < 4; turn++)
        loop_poll(&real.loop);
    return recv(peer, bytes, sizeof(bytes), 0);
}

static int connect_peer(void **state)
{
    int pair[2];
    (void)state;
    real_loop_init(&real, false);
    real.loop.now_ns = read_clock;
    connections_open(&set, &(struct connections_params){.real = &real, .on_change = ignore_change},
                     "a", false);
    guests_init(&guests, &set);
    assert_int_equal(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, pair), 0);
    guests_add(&guests, pair[0]);
    peer = pair[1];
    assert_int_equal(hear(), GREETING_BYTES);
    return 0;
}

static int close_all(void **state)
{
    (void)state;
    guests_close(&guests);
    connections_close(&set);
    real_loop_destroy(&real);
    return close(peer);
}

static void a_silent_peer_times_out(void **state)
{
    (void)state;
    time_ns += HANDSHAKE_TIMEOUT_NS - 1;
    assert_true(hear() < 0);
    time_ns++;
    assert_int_equal(hear(), 0);
}

static void asking_for_the_disk_stops_the_time_but_does_not_renew_it(void **state)
{
    static const char info[] = "\0\0\0\3IHAVEOPT\0\0\0\6\0\0\0\6\0\0\0\0\0\0";
    (void)state;
    time_ns += HANDSHAKE_TIMEOUT_NS - NS_PER_S;
    assert_int_equal(send(peer, info, sizeof(info) - 1, 0), sizeof(info) - 1);
    assert_true(hear() < 0);
    time_ns += 2 * HANDSHAKE_TIMEOUT_NS;
    assert_true(hear() < 0);
    connections_refuse(&set, "the disk is away");
    assert_true(hear() > 0);
    time_ns += NS_PER_S - 1;
    assert_true(hear() < 0);
    time_ns++;
    assert_int_equal(hear(), 0);
}

static void an_exported_guest_waits_until_it_is_resumed(void **state)
{
    static const char list[] = "\0\0\0\3IHAVEOPT\0\0\0\3\0\0\0\0";
    (void)state;
    assert_int_equal(send(peer, list, 7, 0), 7);
    assert_true(hear() < 0);
    guests_quiesce(&guests);
    json_t *saved = guests_export(&guests);
    assert_string_equal(json_text_at(json_array_get(saved, 0), "input"), "494841");
    json_decref(saved);
    assert_int_equal(send(peer, list + 7, 13, 0), 13);
    time_ns += HANDSHAKE_TIMEOUT_NS;
    assert_true(hear() < 0);
    guests_resume(&guests);
    assert_true(hear() > 0);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test_setup_teardown(a_silent_peer_times_out, connect_peer, close_all),
        cmocka_unit_test_setup_teardown(asking_for_the_disk_stops_the_time_but_does_not_renew_it,
                                        connect_peer, close_all),
        cmocka_unit_test_setup_teardown(an_exported_guest_waits_until_it_is_resumed, connect_peer,
                                        close_all)};
    return cmocka_run_group_tests(tests, NULL, NULL);
}
