/* The ways in to one guest's disk: its rings, its Unix socket, and TCP if that is configured. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "common/log.h"
#include "service/service.h"

static int set_access(struct guest *guest, struct error *error)
{
    const struct client_config *config = &guest->config;
    return nbdkit_set_access(
        &guest->nbdkit,
        &(struct socket_access){config->socket_owner, config->socket_group, config->socket_mode},
        error);
}

void sockets_close(struct guest *guest)
{
    guest->is_online = false;
    nbdkit_close(&guest->tcp_nbdkit);
    nbdkit_close(&guest->nbdkit);
    rings_close(&guest->rings);
}

void sockets_disconnect(struct guest *guest, const char *why)
{
    guest->rings.is_paused = true;
    rings_refuse(&guest->rings, why);
    if (guest->rings.peer_count == 0)
        return;
    nbdkit_disconnect(&guest->tcp_nbdkit);
    nbdkit_disconnect(&guest->nbdkit);
    rings_disconnect(&guest->rings);
}

static void announce(const struct guest *guest)
{
    char *uri = config_client_uri(guest->service->boot_config->run_dir, guest->config.name);
    log_info("client %s is online, on %s", guest->config.name, guest->config.backing);
    printf("%s\n", uri);
    fflush(stdout);
    free(uri);
}

static int open_local(struct guest *guest, struct error *error)
{
    struct service *service = guest->service;
    const char *run_dir = service->boot_config->run_dir, *name = guest->config.name;
    char *ring_path = config_socket_path(run_dir, RING_DIRECTORY, name);
    char *nbd_path = config_socket_path(run_dir, "clients", name);
    struct engine_status status;
    engine_status(service->cache.engine, &status);
    guest->rings = (struct rings){.read_only = guest->config.read_only,
                                  .single_writer = guest->config.single_writer,
                                  .block_bytes = status.block_bytes,
                                  .is_paused = true,
                                  .on_change = hold_note_rings};
    guest->nbdkit = (struct nbdkit){.programs = &service->programs, .rings = &guest->rings};
    int result = rings_open(&guest->rings, &service->real, ring_path, error);
    if (result == 0)
        result = nbdkit_open_unix(&guest->nbdkit, nbd_path, error);
    if (result == 0)
        result = set_access(guest, error);
    free(ring_path);
    free(nbd_path);
    if (result < 0)
        sockets_close(guest);
    return result;
}

static int open_tcp(struct guest *guest, struct error *error)
{
    const struct tcp_config *tcp = &guest->tcp;
    guest->tcp = guest->config.tcp;
    guest->tcp_nbdkit =
        (struct nbdkit){.programs = &guest->service->programs,
                        .rings = &guest->rings,
                        .tls_certificates = tcp->certificates[0] ? tcp->certificates : NULL,
                        .tls_psk = tcp->psk[0] ? tcp->psk : NULL};
    int result = nbdkit_open_tcp(&guest->tcp_nbdkit, &tcp->address, error);
    if (result == 0)
        log_info("client %s listens on %s, %s TLS", guest->config.name, tcp->address.text,
                 tcp->uses_tls ? "with" : "without");
    return result;
}

static bool lacks_tcp(const struct guest *guest)
{
    return guest->config.tcp.address.text[0] && !guest->tcp_nbdkit.is_open;
}

bool sockets_are_open(const struct guest *guest)
{
    return guest->is_online && !lacks_tcp(guest);
}

static int open_missing(struct guest *guest, struct error *error)
{
    int result = guest->nbdkit.is_open ? 0 : open_local(guest, error);
    return result == 0 && lacks_tcp(guest) ? open_tcp(guest, error) : result;
}

void sockets_open_early(struct guest *guest)
{
    struct error ignored;
    open_missing(guest, &ignored);
}

int sockets_open(struct guest *guest, struct error *error)
{
    int result = open_missing(guest, error);
    if (guest->nbdkit.is_open && !guest->is_online) {
        guest->rings.client = guest->client;
        guest->is_online = true;
        announce(guest);
    }
    return result;
}

int sockets_follow_config(struct guest *guest, struct error *error)
{
    const struct tcp_config *old = &guest->tcp, *new = &guest->config.tcp;
    guest->rings.single_writer = guest->config.single_writer;
    if (strcmp(old->address.text, new->address.text) != 0 || old->key_stamp != new->key_stamp ||
        strcmp(old->certificates, new->certificates) != 0 || strcmp(old->psk, new->psk) != 0)
        nbdkit_close(&guest->tcp_nbdkit);
    return guest->nbdkit.is_open ? set_access(guest, error) : 0;
}
