#include "common/paths.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "common/memory.h"

#define LINKS_MAX 40U

char *path_absolute(const char *base, const char *path)
{
    char *working = base || path[0] == '/' ? NULL : get_current_dir_name();
    while (strncmp(path, "./", 2) == 0)
        path += 1 + strspn(path + 1, "/");
    char *result = path[0] == '/' ? must_strdup(path)
                                  : must_format("%s/%s", base ?: working ?: ".", path);
    free(working);
    for (size_t length = strlen(result); length > 1 && result[length - 1] == '/'; length--)
        result[length - 1] = '\0';
    return result;
}

char *path_directory(const char *path)
{
    char *copy = must_strdup(path);
    char *directory = must_strdup(dirname(copy));
    free(copy);
    return directory;
}

bool is_uri(const char *locator)
{
    size_t scheme = strspn(locator, "abcdefghijklmnopqrstuvwxyz+");
    return scheme > 0 && strncmp(locator + scheme, "://", 3) == 0;
}

int make_directories(const char *path, mode_t mode)
{
    char *copy = must_strdup(path);
    int result = 0;
    for (char *slash = copy; slash && result == 0;) {
        slash = *slash ? strchr(slash + 1, '/') : NULL;
        if (slash)
            *slash = '\0';
        if (mkdir(copy, slash ? 0755 : mode) == 0)
            sync_directory_of(copy);
        else if (errno != EEXIST)
            result = -errno;
        if (slash)
            *slash = '/';
    }
    free(copy);
    return result;
}

int sync_directory_of(const char *path)
{
    char *directory = path_directory(path);
    int fd = open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
    int result = fd < 0 || fsync(fd) < 0 ? -errno : 0;
    if (fd >= 0)
        close(fd);
    free(directory);
    return result;
}

/* Where a file would be made by opening this path. */
static char *follow_last_links(const char *path)
{
    char *end = path_absolute(NULL, path), target[PATH_MAX];
    ssize_t length;
    for (unsigned hops = 0; hops < LINKS_MAX && (length = readlink(end, target, PATH_MAX - 1)) > 0;
         hops++) {
        char *folder = path_directory(end);
        target[length] = '\0';
        free(end);
        end = path_absolute(folder, target);
        free(folder);
    }
    return end;
}

static bool is_same_inode(const char *one, const char *other)
{
    struct stat a, b;
    return stat(one, &a) == 0 && stat(other, &b) == 0 && a.st_dev == b.st_dev &&
           a.st_ino == b.st_ino;
}

bool path_is_in_folder(const char *path, const char *folder)
{
    char *end = follow_last_links(path), *own = path_directory(end);
    bool is_inside = is_same_inode(own, folder);
    free(own);
    free(end);
    return is_inside;
}

bool path_is_same_file(const char *one, const char *other)
{
    if (!one[0] || !other[0])
        return false;
    char *a = follow_last_links(one), *b = follow_last_links(other), *folder = path_directory(a);
    bool is_same = is_same_inode(one, other) ||
                   (strcmp(strrchr(a, '/'), strrchr(b, '/')) == 0 && path_is_in_folder(b, folder));
    free(folder);
    free(a);
    free(b);
    return is_same;
}
