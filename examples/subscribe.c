/* Print the robot's pose for every current estimate, on the daemon's own host. Usage: subscribe [ENDPOINT]
 *
 * It needs Debian's libzmq3-dev and libmsgpack-dev:
 *     cc subscribe.c -o subscribe $(pkg-config --cflags --libs libzmq) \
 *         $(pkg-config --silence-errors --libs msgpack-c || pkg-config --libs msgpack) */
#define _POSIX_C_SOURCE 200809L

#include <math.h>
#include <msgpack.h>
#include <stdbool.h>
#include <stdio.h>
#include <string.h>
#include <time.h>
#include <zmq.h>

#define MAX_AGE_S 0.25
#define FIRST_WAIT_S 5.0

static double monotonic_s(void)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

static bool is_text(msgpack_object value, const char *text)
{
    return value.type == MSGPACK_OBJECT_STR && value.via.str.size == strlen(text) &&
           memcmp(value.via.str.ptr, text, value.via.str.size) == 0;
}

/* By name, never by position: later releases add fields. */
static msgpack_object field(msgpack_object map, const char *name)
{
    for (uint32_t i = 0; map.type == MSGPACK_OBJECT_MAP && i < map.via.map.size; i++)
        if (is_text(map.via.map.ptr[i].key, name))
            return map.via.map.ptr[i].val;
    return (msgpack_object){.type = MSGPACK_OBJECT_NIL};
}

static double number(msgpack_object map, const char *name)
{
    const msgpack_object value = field(map, name);
    return value.type == MSGPACK_OBJECT_FLOAT64 ? value.via.f64 : NAN;
}

static void act_on(msgpack_object estimate)
{
    const msgpack_object mode = field(estimate, "mode");
    if (is_text(mode, "aided") || is_text(mode, "dead_reckoning"))
        printf("%.*s x %.3f y %.3f yaw %.3f\n", (int)mode.via.str.size, mode.via.str.ptr, number(estimate, "x_m"),
               number(estimate, "y_m"), number(estimate, "yaw_rad"));
    else
        puts("no usable estimate: stop the machine");
    fflush(stdout);
}

int main(int argc, char **argv)
{
    const char *endpoint = argc > 1 ? argv[1] : "ipc:///run/headland/estimates";
    void *context = zmq_ctx_new(), *socket = zmq_socket(context, ZMQ_SUB);
    const int wait_ms = 20, linger_ms = 0;
    zmq_setsockopt(socket, ZMQ_SUBSCRIBE, "estimate", strlen("estimate"));
    zmq_setsockopt(socket, ZMQ_RCVTIMEO, &wait_ms, sizeof wait_ms);
    zmq_setsockopt(socket, ZMQ_LINGER, &linger_ms, sizeof linger_ms);
    if (zmq_connect(socket, endpoint) != 0) {
        fprintf(stderr, "%s: %s\n", endpoint, zmq_strerror(zmq_errno()));
        return 2;
    }

    zmq_msg_t frame;
    msgpack_unpacked unpacked;
    zmq_msg_init(&frame);
    msgpack_unpacked_init(&unpacked);
    for (double stale_s = monotonic_s() + FIRST_WAIT_S; monotonic_s() < stale_s;) {
        if (zmq_msg_recv(&frame, socket, 0) < 0 || zmq_msg_more(&frame)) /* Nothing, or the topic. */
            continue;
        if (msgpack_unpack_next(&unpacked, zmq_msg_data(&frame), zmq_msg_size(&frame), NULL) != MSGPACK_UNPACK_SUCCESS)
            continue;
        /* After a stall of this program, the queue holds old estimates. */
        const double time_s = number(unpacked.data, "time_s"), age_s = monotonic_s() - time_s;
        if (age_s >= -0.001 && age_s <= MAX_AGE_S) {
            act_on(unpacked.data);
            stale_s = time_s + MAX_AGE_S;
        }
    }
    fprintf(stderr, "stop the machine: no current estimate from %s\n", endpoint);
    msgpack_unpacked_destroy(&unpacked);
    zmq_msg_close(&frame);
    zmq_close(socket);
    zmq_ctx_term(context);
    return 1;
}
