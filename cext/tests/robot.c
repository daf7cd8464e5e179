#include "check.h"

#define NONE HL_NO_STATE

static void add_channels(hl_setup *setup, int first, int count, hl_kind kind, int error, int second_error)
{
    for (int w = 0; w < count; w++)
        setup->channel[first + w] = (hl_channel){
            .kind = kind, .wheel = w, .error = {error, second_error, NONE}, .deviation = NONE, .gate = 6, .huber = 3};
}

hl_setup noiseless_robot(void)
{
    hl_setup s = {
        .states = STATES, .process_states = SCALE, .acceleration = {AHEAD, LEFT, TURN}, .stiffness = STIFFNESS,
        .side_scale = NONE, .end_scale = NONE, .track = NONE, .slip = SLIP, .units = {{SCALE, SLIP}, {NONE, NONE}},
        .axle_channel = -1, .wheel_count = 4, .channel_count = CHANNELS, .longest_step_s = 0.02,
        .largest_variance = {1e10, 1e10, 0.36, 400, 25, 4},
        .mass_kg = 226.5, .inertia_kgm2 = 95, .cornering_n = 40, .cornering_ns_per_m = 4000, .servo_radps = 16,
    };
    const double places_m[4][2] = {{0.618, 0.479}, {-0.382, 0.480}, {-0.382, -0.521}, {0.618, -0.520}};
    for (int w = 0; w < 4; w++)
        s.wheel[w] = (hl_wheel){.x_m = places_m[w][0], .y_m = places_m[w][1], .side = w < 2 ? -1 : 1, .bears = 1,
                                .scale = SCALE, .slip = SLIP, .angle_offset = OFFSET, .side_slip = NONE};
    const hl_kind plain[DRIVE] = {HL_SET,       HL_LOOSEN,     HL_RETRACT, HL_USE_MODEL,   HL_HOLD,
                                  HL_DIRECTION, HL_SLIP_LEVEL, HL_TILT,    HL_ACCELERATION};
    for (int c = 0; c < DRIVE; c++)
        add_channels(&s, c, 1, plain[c], NONE, NONE);
    add_channels(&s, DRIVE, 4, HL_DRIVE, NONE, NONE);
    add_channels(&s, GOAL, 4, HL_STEERING_GOAL, NONE, NONE);
    add_channels(&s, STEERING, 4, HL_STEERING, NONE, NONE);
    add_channels(&s, GYRO, 1, HL_GYRO, BIAS, NONE);
    add_channels(&s, WHEEL, 4, HL_WHEEL_SPEED, NONE, NONE);
    add_channels(&s, RADAR, 1, HL_POINT_SPEED, NONE, NONE);
    add_channels(&s, COMPASS, 1, HL_HEADING, NONE, NONE);
    add_channels(&s, VELOCITY, 1, HL_MAP_VELOCITY, NONE, NONE);
    add_channels(&s, FIX, 1, HL_POSITION, EAST, NORTH);
    add_channels(&s, ROW, 1, HL_ACROSS, NONE, NONE);
    s.channel[FIX].lasting_share = 0.5;
    return s;
}

hl_setup robot(void)
{
    hl_setup s = noiseless_robot();
    for (int model = 0; model < HL_STILL; model++)
        for (int axis = 0; axis < 3; axis++)
            s.acceleration_noise[model][axis] = 0.01;
    s.path_m2_per_m = 1e-5, s.yaw_rad2_per_m = 1e-7;
    for (int i = AHEAD; i < STATES; i++) {
        const int fades = i <= TURN || i >= EAST;
        s.wander.decay_per_s[i] = fades ? 1 : 0, s.wander.variance_per_s[i] = fades ? 1 : 1e-8;
    }
    return s;
}

hl_event event(double time_s, int channel, double first, double second, double variance)
{
    return (hl_event){time_s, channel, {first, second}, {variance, variance}};
}

/* The speed is unknown at the start; every other state has `variance`. */
hl_history *started(hl_setup setup, int model, double now_s, double variance)
{
    hl_history *history = calloc(1, sizeof *history);
    double variances[HL_STATES];
    for (int i = 0; i < HL_STATES; i++)
        variances[i] = i == HL_VX ? 1 : variance;
    history->setup = setup;
    CHECK(hl_start(history, now_s, model, variances) == HL_OK);
    return history;
}

hl_status tick(hl_history *history, double now_s, const hl_event events[], int count)
{
    double flat[6 * count + 1];
    if (count)
        memcpy(flat, events, (size_t)count * sizeof *events);
    return hl_tick(history, now_s, flat, count);
}

int circle_events(double time_s, int with_fix, double variance, hl_event events[])
{
    const hl_setup setup = noiseless_robot();
    const double r = 0.2, yaw_rad = r * time_s;
    int count = 0;
    for (int w = 0; w < 4; w++) {
        const double ux = 1 - r * setup.wheel[w].y_m, uy = r * setup.wheel[w].x_m;
        events[count++] = event(time_s, DRIVE + w, 0, 0, 0);
        events[count++] = event(time_s, STEERING + w, atan2(uy, ux), 0, variance);
        events[count++] = (hl_event){time_s, WHEEL + w, {hypot(ux, uy), 0}, {variance, 0}};
    }
    events[count++] = event(time_s, GYRO, r, 1, variance);
    if (with_fix) {
        events[count++] = event(time_s, COMPASS, remainder(yaw_rad, HL_TAU), 0, variance);
        events[count++] = event(time_s, VELOCITY, cos(yaw_rad), sin(yaw_rad), variance);
        events[count++] = event(time_s, FIX, sin(yaw_rad) / r, (1 - cos(yaw_rad)) / r, variance);
    }
    return count;
}

/* By elimination, which shares nothing with the core's factor. */
int is_symmetric_and_positive(const hl_gaussian *belief)
{
    long double rest[HL_STATES][HL_STATES];
    for (int i = 0; i < belief->n; i++)
        for (int j = 0; j < belief->n; j++)
            if ((rest[i][j] = belief->P[i][j]) != belief->P[j][i])
                return 0;
    for (int k = 0; k < belief->n; k++) {
        if (!(rest[k][k] > 0))
            return 0;
        for (int i = k + 1; i < belief->n; i++)
            for (int j = k + 1; j < belief->n; j++)
                rest[i][j] -= rest[i][k] * rest[k][j] / rest[k][k];
    }
    return 1;
}
