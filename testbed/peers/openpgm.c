/* OpenPGM's library between stdin or stdout and a group, in UDP.
 *
 * usage: openpgm 'ADDRESS;GROUP' PORT send         all of stdin, then repairs for 3 s
 *        openpgm 'ADDRESS;GROUP' PORT recv BYTES   fails on a loss
 *
 * Its PGMCC and parity NAKs are left out: in 5.3.128 they fail even between two of its own ends.
 */
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

#include <pgm/pgm.h>

static pgm_sock_t *sock;
static pgm_error_t *error;
static char buffer[65536];

static void require(int holds, const char *what) {
    if (!holds) {
        fprintf(stderr, "%s: %s\n", what, error ? error->message : "failed");
        exit(1);
    }
}

#define SET(name, value) require(pgm_setsockopt(sock, IPPROTO_PGM, name, &(value), sizeof(value)), #name)
#define SET_INT(name, number) do { const int value = (number); SET(name, value); } while (0)

static void open_socket(const char *network, int port, int sends) {
    struct pgm_addrinfo_t *addresses;
    require(pgm_init(&error) && pgm_getaddrinfo(network, NULL, &addresses, &error), network);
    require(pgm_socket(&sock, AF_INET, SOCK_SEQPACKET, IPPROTO_UDP, &error), "socket");
    SET_INT(PGM_UDP_ENCAP_UCAST_PORT, port);
    SET_INT(PGM_UDP_ENCAP_MCAST_PORT, port);
    SET_INT(PGM_MTU, 1500);
    SET_INT(sends ? PGM_SEND_ONLY : PGM_RECV_ONLY, 1);
    if (sends) {
        const int heartbeats[] = {50000, 50000, 100000, 100000, 200000, 200000, 400000};
        SET_INT(PGM_TXW_SQNS, 4000);
        SET_INT(PGM_AMBIENT_SPM, 1000000);
        SET(PGM_HEARTBEAT_SPM, heartbeats);
    } else {
        SET_INT(PGM_RXW_SQNS, 4000);
        SET_INT(PGM_PEER_EXPIRY, 60000000);
        SET_INT(PGM_SPMR_EXPIRY, 25000);
        SET_INT(PGM_NAK_BO_IVL, 50000);
        SET_INT(PGM_NAK_RPT_IVL, 200000);
        SET_INT(PGM_NAK_RDATA_IVL, 200000);
        SET_INT(PGM_NAK_DATA_RETRIES, 50);
        SET_INT(PGM_NAK_NCF_RETRIES, 50);
    }
    struct pgm_sockaddr_t name = {.sa_port = port};
    const struct pgm_interface_req_t device = {.ir_interface = addresses->ai_recv_addrs[0].gsr_interface};
    require(pgm_gsi_create_from_string(&name.sa_addr.gsi, network, -1), "name");
    require(pgm_bind3(sock, &name, sizeof name, &device, sizeof device, &device, sizeof device, &error), "bind");
    struct group_req group;
    memcpy(&group, &addresses->ai_recv_addrs[0], sizeof group);
    SET(PGM_JOIN_GROUP, group);
    SET(PGM_SEND_GROUP, group);
    SET_INT(PGM_MULTICAST_HOPS, 8);
    SET_INT(PGM_MULTICAST_LOOP, 0);
    SET_INT(PGM_NOBLOCK, 1);
    require(pgm_connect(sock, &error), "connect");
}

/* Lets the library do its work, and returns the size of the message that it has, if any. */
static size_t serve(void) {
    size_t size = 0;
    const int status = pgm_recv(sock, buffer, sizeof buffer, 0, &size, &error);
    require(status != PGM_IO_STATUS_RESET && status != PGM_IO_STATUS_ERROR, "receive");
    if (status != PGM_IO_STATUS_NORMAL)
        poll(NULL, 0, 1);
    return status == PGM_IO_STATUS_NORMAL ? size : 0;
}

int main(int count, char **words) {
    require(count > 3, "usage");
    alarm(120);
    const int sends = !strcmp(words[3], "send");
    open_socket(words[1], atoi(words[2]), sends);
    if (sends) {
        char block[1000];
        for (size_t size, sent; (size = fread(block, 1, sizeof block, stdin)) > 0; serve())
            while (pgm_send(sock, block, size, &sent) != PGM_IO_STATUS_NORMAL)
                serve();
        for (const time_t end = time(NULL) + 4; time(NULL) < end;)
            serve();
    } else {
        for (long left = atol(words[4]); left > 0;)
            left -= (long)fwrite(buffer, 1, serve(), stdout);
    }
    return !pgm_close(sock, 1);
}
