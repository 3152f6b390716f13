/* What the texts of identities say, including those of release 0.1.0. */
#include "disk/evidence/identity.h"
#include "unit.h"

#define OLD_FILE "file:257:1700000000000000000:7"
#define FILE_IN(file_system) OLD_FILE ";fs=000000000000000" file_system

TEST(an_old_text_matches_its_disk_and_a_new_one_only_itself)
{
    assert_true(identity_matches(OLD_FILE, FILE_IN("1")));
    assert_true(identity_matches(FILE_IN("1"), FILE_IN("1")));
    assert_false(identity_matches(FILE_IN("1"), FILE_IN("2")));
    assert_false(identity_matches(FILE_IN("1"), OLD_FILE));
    assert_false(identity_matches("file:257:1700000000000000000:", FILE_IN("1")));
}

TEST(a_path_is_never_taken_for_a_suffix)
{
    char stem[DISK_MARK_MAX + 1];
    identity_in_first_release("block:/a:b;file=1:2048;part=0000000000000001", stem);
    assert_string_equal(stem, "block:/a:b;file=1:2048");
    assert_false(identity_is_strong("block:/a;file=1:"));
}

TEST(only_files_share_an_inode)
{
    assert_true(identity_same_inode(FILE_IN("1"), FILE_IN("2")));
    assert_false(identity_same_inode(FILE_IN("1"), OLD_FILE "7;fs=0000000000000001"));
    assert_false(identity_same_inode("block:/a:;file=1", "block:/a:;file=2"));
}

TEST(a_path_a_uri_and_a_bare_inode_number_are_weak)
{
    const char *weak[] = {"",
                          "uri:0123456789abcdef",
                          "file:12:0:0",
                          "file:12:0:0;fs=1",
                          "block:/dev/vdb:",
                          "block:/a.raw:;part=1"};
    const char *strong[] = {OLD_FILE,
                            "file:12:0:5",
                            "file:12:10:0;fs=1",
                            "block:LVM-abc:",
                            "block:/a.raw:2048;file=1",
                            "block:S123:;part=2"};
    for (size_t i = 0; i < ARRAY_LENGTH(weak); i++)
        assert_false(identity_is_strong(weak[i]));
    for (size_t i = 0; i < ARRAY_LENGTH(strong); i++)
        assert_true(identity_is_strong(strong[i]));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(an_old_text_matches_its_disk_and_a_new_one_only_itself),
        cmocka_unit_test(a_path_is_never_taken_for_a_suffix),
        cmocka_unit_test(only_files_share_an_inode),
        cmocka_unit_test(a_path_a_uri_and_a_bare_inode_number_are_weak),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
