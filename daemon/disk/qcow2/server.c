#include "disk/qcow2/server.h"

#include <errno.h>
#include <inttypes.h>
#include <libnbd.h>
#include <stdio.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include "common/child.h"
#include "common/clock.h"
#include "disk/evidence/file_state.h"

/* The name of a socket in such a folder still fits into an address. */
#define FOLDER_BYTES 96

static struct qemu_server *server_of(struct own_server *own)
{
    return CONTAINER_OF(own, struct qemu_server, own);
}

/* /tmp often shares its file system with the image, and a full one must not end the reads too. */
static bool make_folder(char folder[FOLDER_BYTES])
{
    const char *parents[] = {getenv("TMPDIR") ?: "", "/tmp", "/dev/shm"};
    for (size_t i = 0; i < ARRAY_LENGTH(parents); i++)
        if (parents[i][0] == '/' &&
            snprintf(folder, FOLDER_BYTES, "%s/nbdcache.XXXXXX", parents[i]) < FOLDER_BYTES &&
            mkdtemp(folder))
            return true;
    return false;
}

/* qemu-nbd wants a listening socket. This one loses its name as soon as we wait on it. */
static int make_sockets(int *listener, int *client, struct error *error)
{
    struct sockaddr_un address = {.sun_family = AF_UNIX};
    const struct sockaddr *name = (const struct sockaddr *)&address;
    char folder[FOLDER_BYTES] = "/tmp";
    *listener = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    *client = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    bool has_folder = *listener >= 0 && *client >= 0 && make_folder(folder);
    snprintf(address.sun_path, sizeof(address.sun_path), "%s/qemu", folder);
    int result = has_folder && bind(*listener, name, sizeof(address)) == 0 &&
                         listen(*listener, 1) == 0 && connect(*client, name, sizeof(address)) == 0
                     ? 0
                     : error_set(error, -EIO, "cannot make a socket for qemu-nbd in %s: %s", folder,
                                 strerror(errno));
    if (has_folder) {
        unlink(address.sun_path);
        rmdir(folder);
    }
    return result;
}

static int check_files(const struct qemu_server *server, struct error *error)
{
    struct file_state held = state_of_file(&server->file), named = state_of_path(server->path);
    struct chain_state chain;
    if (!is_same_file(&held, &named))
        return error_set(error, -ESTALE, "%s was moved or replaced while it was in use",
                         server->path);
    int result = chain_look(&server->chain, &chain, error);
    if (result == 0 && chain.digest != server->judged.digest)
        result = error_set(error, -ESTALE, "a backing file of %s was changed while it was in use",
                           server->path);
    return result;
}

static int start_process(struct qemu_server *server, bool writes, int listener, struct error *error)
{
    const struct file *file = &server->file;
    char *options = qemu_image_options(server->path, file->is_block_device);
    const char *words[] = {"qemu-nbd",
                           file->direct >= 0 ? "--cache=none" : "--cache=writeback",
                           writes ? "--discard=unmap" : "--read-only",
                           "--image-opts",
                           options,
                           NULL};
    const int gifts[] = {listener, file->buffered,
                         file->direct >= 0 ? file->direct : SPAWN_NOTHING};
    int result = tool_start(&server->tool, words, gifts, error);
    free(options);
    return result;
}

static int start(struct qemu_server *server, bool writes, struct nbd_handle **handle,
                 struct error *error)
{
    struct remote_address address = {server->path, server->patience_ns, !writes, NULL};
    int listener, client;
    int result = make_sockets(&listener, &client, error);
    result = result ?: start_process(server, writes, listener, error);
    if (listener >= 0)
        close(listener);
    if (result < 0 && client >= 0)
        close(client);
    if (result == 0 && (result = remote_connect_socket(&address, client, handle, error)) < 0) {
        /* It prints why before it exits, and that closes the socket. */
        tool_kill(&server->tool);
        result = tool_blame(&server->tool, server->path, error) ? -EIO : result;
    }
    if (result == 0)
        tool_allow_clean_end(&server->tool);
    return result;
}

static int connect_anew(struct own_server *own, bool writes, struct nbd_handle **handle,
                        struct error *error)
{
    struct qemu_server *server = server_of(own);
    *handle = NULL;
    /* One that was asked to end may be saving the image's bitmaps. */
    if (!server->kill_ns || !tool_has_ended(&server->tool, server->patience_ns))
        tool_kill(&server->tool);
    if (!tool_has_ended(&server->tool, server->patience_ns))
        return error_set(error, -ENOTCONN,
                         "the qemu-nbd of %s is stuck in the kernel; check its disk", server->path);
    tool_free(&server->tool);
    server->kill_ns = 0;
    int result = check_files(server, error);
    result = result ?: start(server, writes, handle, error);
    result = result ?: check_files(server, error);
    if (result < 0) {
        tool_kill(&server->tool);
        nbd_close(*handle);
        *handle = NULL;
    }
    return result;
}

static bool stop(struct own_server *own, bool kills)
{
    struct qemu_server *server = server_of(own);
    server->kill_ns = server->kill_ns ?: monotonic_ns() + server->patience_ns;
    if (kills || monotonic_ns() >= server->kill_ns)
        tool_kill(&server->tool);
    tool_ask_to_end(&server->tool);
    return tool_has_ended(&server->tool, 0);
}

static void free_server(struct own_server *own)
{
    struct qemu_server *server = server_of(own);
    tool_free(&server->tool);
    chain_free(&server->chain);
    file_close(&server->file);
    free(server->path);
    free(server);
}

struct qemu_server *qemu_server_new(const struct file *file, const char *path, uint64_t patience_ns)
{
    struct qemu_server *server = must_calloc(1, sizeof(*server));
    *server = (struct qemu_server){.own = {connect_anew, stop, free_server},
                                   .path = must_strdup(path),
                                   .file = *file,
                                   .patience_ns = patience_ns,
                                   .tool = TOOL_NONE};
    return server;
}

static int start_resize(struct qemu_server *server, uint64_t size_bytes, struct error *error)
{
    const struct file *file = &server->file;
    char *options = qemu_image_options(server->path, file->is_block_device);
    char *size = must_format("%" PRIu64, size_bytes);
    const char *words[] = {"qemu-img", "resize", "-q", "--image-opts", options, size, NULL};
    const int gifts[] = {SPAWN_NOTHING, file->buffered,
                         file->direct >= 0 ? file->direct : SPAWN_NOTHING};
    tool_free(&server->tool);
    server->kill_ns = 0;
    int result = tool_start(&server->tool, words, gifts, error);
    free(options);
    free(size);
    return result;
}

/* The loop reaps every child, so it is the image that tells whether qemu-img has succeeded. */
static int check_size(const struct qemu_server *server, uint64_t size_bytes, struct error *error)
{
    json_t *facts = qemu_describe(server->path, "qcow2", server->patience_ns, error);
    bool has_size = json_count_at(facts, "virtual-size") == size_bytes;
    if (!has_size && !tool_blame(&server->tool, server->path, error) && facts)
        error_set(error, 0, "qemu-img ended without growing %s; try again", server->path);
    json_decref(facts);
    return has_size ? 0 : -EIO;
}

int qemu_server_grow(struct qemu_server *server, uint64_t size_bytes, struct error *error)
{
    int result = check_files(server, error);
    result = result ?: start_resize(server, size_bytes, error);
    if (result == 0 && !tool_has_ended(&server->tool, server->patience_ns)) {
        tool_kill(&server->tool);
        tool_has_ended(&server->tool, server->patience_ns);
        return error_set(error, -ETIMEDOUT, "qemu-img took too long to grow %s; check its disk",
                         server->path);
    }
    result = result ?: check_size(server, size_bytes, error);
    result = result ?: check_files(server, error);
    if (result == 0 && !file_sync_times(&server->file))
        result =
            error_set(error, -EIO, "cannot make the new size of %s durable; check its file system",
                      server->path);
    return result;
}
