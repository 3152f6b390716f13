/* The range lock, against a model that keeps the blocks of each lock as bits. */
#include "engine/base/range_lock.h"
#include "common/random.h"
#include "device/sim_loop.h"
#include "unit.h"

#define USERS 12U
#define BLOCKS 16U

struct user {
    struct range_lock lock;
    struct task task;
    unsigned ticket; /* counts up in the order of asking; 0 if it has not asked */
    uint32_t blocks;
    bool is_exclusive, holds;
};

static struct sim_loop sim;
static struct list locks;
static struct user users[USERS];
static unsigned last_ticket;

static void granted(struct task *task)
{
    struct user *user = CONTAINER_OF(task, struct user, task);
    assert_false(user->holds);
    user->holds = true;
}

static void reset(void)
{
    sim_loop_init(&sim);
    list_init(&locks);
    for (struct user *user = users; user < users + USERS; user++) {
        *user = (struct user){0};
        task_init(&user->task, granted);
    }
}

static bool ask(struct user *user, uint64_t first, uint64_t last, bool is_exclusive)
{
    user->lock = (struct range_lock){
        .first = first, .last = last, .exclusive = is_exclusive, .on_grant = &user->task};
    user->ticket = ++last_ticket;
    user->blocks = (2U << last) - (1U << first);
    user->is_exclusive = is_exclusive;
    user->holds = range_lock_acquire(&locks, &user->lock);
    return user->holds;
}

static void release(struct user *user)
{
    range_lock_release(&locks, &user->lock, &sim.loop);
    user->ticket = 0;
    user->holds = false;
    sim_loop_run_until(&sim, 0);
}

/* Two in conflict never both hold, nobody overtakes, and nobody waits without a cause. */
static void assert_holders(void)
{
    for (const struct user *user = users; user < users + USERS; user++) {
        bool is_due = user->ticket != 0;
        for (const struct user *other = users; other < users + USERS; other++)
            if (other->ticket && other->ticket < user->ticket && (other->blocks & user->blocks) &&
                (other->is_exclusive || user->is_exclusive))
                is_due = false;
        assert_int_equal(user->holds, is_due);
        assert_int_equal(user->lock.granted, is_due);
    }
}

TEST(a_lock_is_held_exactly_if_no_earlier_one_conflicts_with_it)
{
    for (uint64_t seed = 0; seed < 40; seed++) {
        uint64_t random = seed;
        reset();
        for (unsigned step = 0; step < 2000; step++) {
            struct user *user = &users[random_below(&random, USERS)];
            uint64_t first = random_below(&random, BLOCKS);
            uint64_t last = first + random_below(&random, 1 + seed % 8);
            if (!user->ticket)
                ask(user, first, last, random_below(&random, 2));
            else if (user->holds || random_below(&random, 8) == 0)
                release(user);
            assert_holders();
        }
    }
}

TEST(readers_that_keep_coming_do_not_starve_a_writer)
{
    struct user *writer = &users[1];
    reset();
    assert_true(ask(users, 0, 0, false));
    assert_false(ask(writer, 0, 9, true));
    for (unsigned i = 2; i < USERS; i++)
        assert_false(ask(&users[i], i - 2, i - 2, false));
    release(users);
    for (struct user *user = users; user < users + USERS; user++)
        assert_int_equal(user->holds, user == writer);
    release(writer);
    for (unsigned i = 2; i < USERS; i++)
        assert_true(users[i].holds);
}

TEST(a_waiter_hears_from_the_loop_and_not_from_the_release)
{
    reset();
    ask(&users[0], 3, 3, true);
    ask(&users[1], 3, 3, true);
    range_lock_release(&locks, &users[0].lock, &sim.loop);
    assert_false(users[1].holds);
    assert_false(ask(&users[2], 3, 3, true));
    sim_loop_run_until(&sim, 0);
    assert_true(users[1].holds);
}

TEST(a_holder_that_turns_exclusive_holds_back_only_those_who_ask_later)
{
    reset();
    ask(&users[0], 0, 3, false);
    ask(&users[1], 0, 3, false);
    users[0].lock.exclusive = true;
    assert_false(ask(&users[2], 3, 4, false));
    assert_true(users[1].lock.granted);
    release(&users[0]);
    assert_true(users[2].holds);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(a_lock_is_held_exactly_if_no_earlier_one_conflicts_with_it),
        cmocka_unit_test(readers_that_keep_coming_do_not_starve_a_writer),
        cmocka_unit_test(a_waiter_hears_from_the_loop_and_not_from_the_release),
        cmocka_unit_test(a_holder_that_turns_exclusive_holds_back_only_those_who_ask_later),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
