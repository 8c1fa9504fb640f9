/* Does for corosync's closed process groups (CPG) what `weir ordered join` does for weir: sends each
 * line of stdin in agreed order, and prints everybody's. It logs "joined" once the group has as many
 * members as the only argument says. */

#include <corosync/cpg.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

enum { BLOCK = 256 << 10, SENT_IN_A_TURN = 256 };

static size_t wanted;

static void deliver(cpg_handle_t handle, const struct cpg_name *group, uint32_t node, uint32_t pid,
                    void *message, size_t length) {
    fwrite(message, 1, length, stdout);
    putchar('\n');
}

static void change(cpg_handle_t handle, const struct cpg_name *group, const struct cpg_address *members,
                   size_t count, const struct cpg_address *left, size_t left_count,
                   const struct cpg_address *joined, size_t joined_count) {
    if (count == wanted) fputs("joined\n", stderr);
}

/* Ends the program unless `result` is a success, or worth another try. Returns whether it is a success. */
static int succeeded(cs_error_t result) {
    if (result != CS_OK && result != CS_ERR_TRY_AGAIN) {
        fprintf(stderr, "corosync has failed with error %d\n", result);
        exit(1);
    }
    return result == CS_OK;
}

int main(int count, char **arguments) {
    static char input[BLOCK], output[BLOCK];
    cpg_callbacks_t callbacks = {deliver, change};
    struct cpg_name group = {5, "bench"};
    struct pollfd sources[2] = {{.events = POLLIN}, {.events = POLLIN}};
    cpg_handle_t handle;
    size_t start = 0, end = 0;
    int is_open = 1;

    wanted = count > 1 ? strtoul(arguments[1], NULL, 10) : 1;
    setvbuf(stdout, output, _IOFBF, sizeof output);
    while (cpg_initialize(&handle, &callbacks) != CS_OK) usleep(50000);
    while (!succeeded(cpg_join(handle, &group))) usleep(50000);
    cpg_fd_get(handle, &sources[0].fd);
    for (;;) {
        char *line_end = NULL;
        int wait = -1;
        for (int sent = 0; (line_end = memchr(input + start, '\n', end - start)); sent++) {
            struct iovec line = {input + start, line_end - (input + start)};
            wait = sent < SENT_IN_A_TURN;
            if (!wait || !succeeded(cpg_mcast_joined(handle, CPG_TYPE_AGREED, &line, 1))) break;
            start += line.iov_len + 1;
        }
        sources[1].fd = is_open && !line_end ? STDIN_FILENO : -1;
        poll(sources, 2, line_end ? wait : -1);
        if (sources[0].revents) {
            succeeded(cpg_dispatch(handle, CS_DISPATCH_ALL));
            fflush(stdout);
        }
        if (sources[1].revents) {
            memmove(input, input + start, end -= start);
            ssize_t length = read(STDIN_FILENO, input + end, sizeof input - end);
            start = 0;
            is_open = length > 0;
            end += is_open ? length : 0;
        }
    }
}
