/* Allows a client on TCP only if its TLS keys exist, or the config explicitly turns TLS off. */
#include <errno.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "config/config.h"

static int stamp_key(struct client_config *client, const char *path, bool is_needed,
                     struct error *error)
{
    struct stat status;
    if (access(path, R_OK) < 0 || stat(path, &status) < 0)
        return is_needed ? error_set(error, -errno, "%s: client \"%s\" needs %s for TLS: %s",
                                     client->place, client->name, path, strerror(errno))
                         : 0;
    if (!S_ISREG(status.st_mode))
        return error_set(error, -EINVAL, "%s: %s is not a file of keys", client->place, path);
    uint64_t facts[] = {status.st_ino, (uint64_t)status.st_mtim.tv_sec,
                        (uint64_t)status.st_mtim.tv_nsec};
    client->tcp.key_stamp = XXH3_64bits_withSeed(facts, sizeof(facts), client->tcp.key_stamp);
    return 0;
}

static int stamp_certificates(struct client_config *client, struct error *error)
{
    static const struct {
        const char *name;
        bool is_needed;
    } files[] = {{"ca-cert.pem", true},
                 {"server-cert.pem", true},
                 {"server-key.pem", true},
                 {"ca-crl.pem", false}};
    int result = 0;
    for (size_t i = 0; i < ARRAY_LENGTH(files) && result == 0; i++) {
        char *path = must_format("%s/%s", client->tcp.certificates, files[i].name);
        result = stamp_key(client, path, files[i].is_needed, error);
        free(path);
    }
    return result;
}

static const char *contradiction_in(const struct tcp_config *tcp)
{
    bool has_keys = tcp->certificates[0] || tcp->psk[0];
    if (!tcp->address.text[0])
        return has_keys ? "has keys for TLS but no address; add listen = \"ADDRESS:PORT\"" : NULL;
    if (tcp->certificates[0] && tcp->psk[0])
        return "has both tls_certificates and tls_psk; keep one";
    if (has_keys && !tcp->uses_tls)
        return "has keys for TLS and tls = false; remove one or the other";
    if (!has_keys && tcp->uses_tls)
        return "listens on TCP, which needs tls_psk or tls_certificates; tls = false opens the "
               "disk to anyone who reaches that address";
    return NULL;
}

int config_check_tcp(const struct config *config, struct client_config *client, struct error *error)
{
    const struct tcp_config *tcp = &client->tcp;
    const char *contradiction = contradiction_in(tcp);
    if (contradiction)
        return error_set(error, -EINVAL, "%s: client \"%s\" %s", client->place, client->name,
                         contradiction);
    for (const struct client_config *other = config->clients; other < client; other++)
        if (tcp->address.text[0] && strcmp(other->tcp.address.text, tcp->address.text) == 0)
            return error_set(error, -EINVAL,
                             "%s: clients \"%s\" and \"%s\" both listen on %s; give each a port",
                             client->place, other->name, client->name, tcp->address.text);
    if (tcp->psk[0])
        return stamp_key(client, tcp->psk, true, error);
    return tcp->certificates[0] ? stamp_certificates(client, error) : 0;
}

bool tcp_config_differs(const struct tcp_config *old, const struct tcp_config *new)
{
    return strcmp(old->address.text, new->address.text) != 0 || old->key_stamp != new->key_stamp ||
           strcmp(old->certificates, new->certificates) != 0 || strcmp(old->psk, new->psk) != 0;
}
