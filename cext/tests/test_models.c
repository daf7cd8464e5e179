/* The process and measurement models, against the paper's values and closed forms. */
#include "check.h"

#define DEGREE (HL_TAU / 360)

static hl_setup setup;
static hl_state state;
static hl_report reports[HL_CHANNELS];

/* With no doubt and no noise, the filter's mean is the model's own motion. */
static void start(int model, double vx_mps, double vy_mps, double yaw_rate_radps)
{
    setup = noiseless_robot();
    state = (hl_state){.inputs = {.model = model, .slip_level = 1, .cos_roll = 1, .cos_pitch = 1}};
    state.belief = (hl_gaussian){.n = STATES, .x = {0, 0, 0, vx_mps, vy_mps, yaw_rate_radps}};
    for (int w = 0; w < 4; w++)
        state.inputs.wheel[w].cos = 1;
    memset(reports, 0, sizeof reports);
}

static void start_square(void)
{
    start(HL_DYNAMIC, 0, 0, 0);
    for (int w = 0; w < 4; w++)
        setup.wheel[w].x_m = copysign(0.5, setup.wheel[w].x_m), setup.wheel[w].y_m = copysign(0.5, setup.wheel[w].y_m);
}

static void step(double step_s, const hl_event events[], int count)
{
    static hl_state after;
    static hl_work work;
    CHECK(hl_step(&setup, &state, state.time_s + step_s, events, count, &after, reports, &work) == HL_OK);
    state = after;
}

static void tell(int channel, double first, double second, double variance)
{
    const hl_event told = event(state.time_s, channel, first, second, variance);
    step(0, &told, 1);
}

static void run(double duration_s, double step_s)
{
    for (long steps = lround(duration_s / step_s); steps--;)
        step(step_s, NULL, 0);
}

static void drive(const double steering_deg[4], double left_v, double right_v)
{
    for (int w = 0; w < 4; w++) {
        tell(DRIVE + w, 18.24 * (w < 2 ? left_v : right_v) / WHEEL_RADIUS_M, 6.023 / hl_square(WHEEL_RADIUS_M), 0);
        tell(STEERING + w, steering_deg[w] * DEGREE, 0, 0);
    }
}

static double free_speed_mps(double volts) { return volts * 18.24 / 6.023 * WHEEL_RADIUS_M; }

/* Bisgaard et al.'s equations, corrected and integrated apart from this code: 10 s at 1.5 V, from 1 m/s. */
static const struct {
    double steering_deg[4], motion[HL_MOTION];
} references[] = {
    {{0, 0, 0, 0}, {10.423, 0.001, 0.000, 1.0445, 0, 0}},
    {{15, -15, -15, 15}, {-1.434, 3.494, 4.054, 0.8522, -0.0530, 0.4051}},
    {{30, 30, 30, 30}, {8.955, 5.201, 0.003, 0.9046, 0.5223, 0}},
};

TEST(the_dynamic_model_gives_the_reference_values_at_a_fine_step)
{
    for (int r = 0; r < COUNT(references); r++) {
        start(HL_DYNAMIC, 1, 0, 0), drive(references[r].steering_deg, 1.5, 1.5), run(10, 0.001);
        state.belief.x[HL_YAW] += state.belief.x[HL_YAW] < -1 ? HL_TAU : 0;
        for (int i = 0; i < HL_MOTION; i++) /* 0.5 %, or the reference's last digit. */
            CLOSE(state.belief.x[i], references[r].motion[i],
                  fmax(0.005 * fabs(references[r].motion[i]), i <= HL_YAW ? 1e-3 : 1e-4));
    }
}

TEST(at_50_hz_the_dynamic_model_stays_within_2_percent_of_the_path)
{
    for (int r = 0; r < COUNT(references); r++) {
        const double *expected = references[r].motion, *x = state.belief.x;
        start(HL_DYNAMIC, 1, 0, 0), drive(references[r].steering_deg, 1.5, 1.5), run(10, 0.02);
        CLOSE(hypot(x[HL_X] - expected[HL_X], x[HL_Y] - expected[HL_Y]), 0,
              0.02 * 10 * hypot(expected[HL_VX], expected[HL_VY]));
    }
}

TEST(the_dynamic_model_comes_to_rest_without_ringing)
{
    start(HL_DYNAMIC, 1, 0.3, 0.5), drive(references[1].steering_deg, 0, 0);
    const double *x = state.belief.x;
    double energy_j = INFINITY;
    for (int i = 0; i < 1000; i++) {
        step(0.02, NULL, 0);
        const double now_j = 226.5 * (x[HL_VX] * x[HL_VX] + x[HL_VY] * x[HL_VY]) + 95 * hl_square(x[HL_YAW_RATE]);
        CHECK(now_j < energy_j), energy_j = now_j;
    }
    CHECK(energy_j < 1e-20);
}

TEST(the_dynamic_model_reverses_and_crabs_from_rest)
{
    const double cases[][2] = {{0, -1.5}, {90, 1.5}, {-90, 0.02}, {45, -1}, {180, 1}};
    for (int c = 0; c < COUNT(cases); c++) {
        const double deg = cases[c][0], volts = cases[c][1], speed_mps = free_speed_mps(volts);
        start(HL_DYNAMIC, 0, 0, 0), drive((double[]){deg, deg, deg, deg}, volts, volts), run(10, 0.02);
        CLOSE(state.belief.x[HL_VX], speed_mps * cos(deg * DEGREE), 1e-6);
        CLOSE(state.belief.x[HL_VY], speed_mps * sin(deg * DEGREE), 1e-6);
        CLOSE(state.belief.x[HL_YAW_RATE], 0, 1e-6);
    }
}

TEST(the_dynamic_model_turns_on_the_spot)
{
    start_square(), drive((double[]){-45, 45, -45, 45}, -1, 1), run(10, 0.02);
    CLOSE(state.belief.x[HL_YAW_RATE], free_speed_mps(1) / sqrt(0.5), 1e-6);
    CLOSE(hypot(state.belief.x[HL_X], state.belief.x[HL_Y]), 0, 1e-6);
}

TEST(the_spread_stays_bounded_at_rest_in_reverse_crabbing_and_spinning)
{
    const double cases[][6] = {
        {0, 0, 0, 0, 0, 0}, {0, 0, 0, 0, -1, -1}, {90, 90, 90, 90, 1, 1}, {-52, 39, -36, 50, -1, 1}};
    for (int c = 0; c < COUNT(cases); c++) {
        start(HL_DYNAMIC, 0, 0, 0), setup = robot();
        for (int i = 0; i < STATES; i++)
            state.belief.P[i][i] = 1e-4;
        drive(cases[c], cases[c][4], cases[c][5]), run(20, 0.02);
        CHECK(is_symmetric_and_positive(&state.belief));
        for (int i = HL_VX; i < HL_MOTION; i++)
            CLOSE(state.belief.P[i][i], 0, 0.15);
        if (c == 0)
            CLOSE(hypot(state.belief.x[HL_VX], state.belief.x[HL_VY]), 0, 0.01);
    }
}

TEST(gravity_pulls_downhill)
{
    const double slope_rad = 0.1, damping_ns_per_m = 4 * 6.023 / hl_square(WHEEL_RADIUS_M);
    const double speed_mps = 226.5 * 9.80665 * sin(slope_rad) / damping_ns_per_m;
    start_square(), drive((double[]){0, 0, 0, 0}, 0, 0), tell(TILT, 0, slope_rad, 0), run(10, 0.02);
    CLOSE(state.belief.x[HL_VX], speed_mps, 1e-6); /* Positive pitch is nose down. */
    start_square(), drive((double[]){90, 90, 90, 90}, 0, 0), tell(TILT, slope_rad, 0, 0), run(10, 0.02);
    CLOSE(state.belief.x[HL_VY], -speed_mps, 1e-6);
}

TEST(the_servo_follows_its_closed_form_at_any_step)
{
    for (double step_s = 0.001; step_s < 0.2; step_s *= 5) {
        start(HL_DYNAMIC, 0, 0, 0), tell(GOAL, 0.5, 0, 0);
        while (state.time_s < 0.5) {
            step(step_s, NULL, 0);
            const double wt = 16 * state.time_s, expected_rad = 0.5 * (1 - (1 + wt) * exp(-wt));
            CLOSE(state.inputs.wheel[0].angle_rad, expected_rad, 1e-12);
            CLOSE(state.inputs.wheel[0].sin, sin(expected_rad), 1e-12);
        }
    }
}

TEST(the_kinematic_and_inertial_models_drive_a_circle_through_pi)
{
    for (int inertial = 0; inertial < 2; inertial++) {
        start(inertial ? HL_INERTIAL : HL_KINEMATIC, 2, 0, 0.5), tell(FORCE, 0, 2 * 0.5, 0), run(10, 0.02);
        CLOSE(state.belief.x[HL_X], 4 * sin(5), 1e-8), CLOSE(state.belief.x[HL_Y], 4 * (1 - cos(5)), 1e-8);
        CLOSE(state.belief.x[HL_YAW], 5 - HL_TAU, 1e-10), CLOSE(state.belief.x[HL_VX], 2, 1e-10);
    }
}

TEST(a_spread_across_pi_does_not_flip_the_yaw)
{
    start(HL_KINEMATIC, 1, 0, 0.1);
    state.belief.x[HL_YAW] = 3.1, state.belief.P[HL_YAW][HL_YAW] = 0.25;
    run(1, 0.02);
    CLOSE(state.belief.x[HL_YAW], 3.2 - HL_TAU, 1e-12), CLOSE(state.belief.P[HL_YAW][HL_YAW], 0.25, 1e-12);
    tell(COMPASS, 3.0, 0, 0.25);
    CLOSE(remainder(state.belief.x[HL_YAW], HL_TAU), 3.1, 1e-12);
}

TEST(noise_is_per_second_whatever_the_step)
{
    for (double step_s = 0.002; step_s < 0.1; step_s *= 5) {
        start(HL_COASTING, 0, 0, 0);
        setup.acceleration_noise[HL_COASTING][0] = 0.3;
        setup.wander.decay_per_s[EAST] = 4, setup.wander.variance_per_s[EAST] = 8;
        run(4, step_s);
        CLOSE(state.belief.P[HL_VX][HL_VX], 0.3 * 4, 1e-9), CLOSE(state.belief.P[HL_X][HL_X], 0.3 * 64 / 3, 1e-3);
        CLOSE(state.belief.P[EAST][EAST], 1, 1e-9);
    }
}

TEST(each_sensor_reads_the_motion_of_its_own_place)
{
    start(HL_KINEMATIC, 1, 0.2, 0.5);
    state.belief.x[HL_X] = 10, state.belief.x[HL_Y] = 20, state.belief.x[HL_YAW] = HL_TAU / 4;
    state.belief.x[BIAS] = 0.01;
    for (int c = RADAR; c <= ROW; c++)
        setup.channel[c].at_m[0] = 2, setup.channel[c].at_m[1] = 1;
    /* Facing north, that place is 1 m west and 2 m north, and moves 0.5 m/s ahead and 1.2 m/s to the left. */
    const double expected[][3] = {{GYRO, 0.51, 0}, {WHEEL, 1 - 0.5 * 0.479, 0}, {RADAR, 0.5, 0}, {VELOCITY, -1.2, 0.5},
                                  {FIX, 9, 22},    {COMPASS, HL_TAU / 4, 0},    {ROW, 22, 0}};
    for (int e = 0; e < COUNT(expected); e++) {
        const hl_report *report = &reports[(int)expected[e][0]];
        tell((int)expected[e][0], expected[e][1] + 0.001, expected[e][2], 1);
        CLOSE(report->innovation[0], 0.001, 1e-12), CLOSE(report->innovation[1], 0, 1e-12);
    }
}

TEST(a_held_state_is_not_moved_and_a_set_one_is_cut_loose)
{
    start(HL_KINEMATIC, 0, 0, 0);
    state.belief.P[HL_YAW_RATE][HL_YAW_RATE] = state.belief.P[BIAS][BIAS] = 1;
    tell(HOLD, 1 << BIAS, 0, 0), tell(GYRO, 0.3, 0, 1);
    CLOSE(state.belief.x[HL_YAW_RATE], 0.1, 1e-14), CLOSE(state.belief.P[HL_YAW_RATE][BIAS], -1. / 3, 1e-14);
    CLOSE(state.belief.x[BIAS], 0, 0), CLOSE(state.belief.P[BIAS][BIAS], 1, 0);
    tell(SET, BIAS, 0.7, 0.2), tell(LOOSEN, BIAS, 0, 0.1);
    CLOSE(state.belief.x[BIAS], 0.7, 0), CLOSE(state.belief.P[BIAS][BIAS], 0.3, 1e-15);
    CLOSE(state.belief.P[HL_YAW_RATE][BIAS], 0, 0);
}
