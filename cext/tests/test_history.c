/* Late, out-of-order, merged and retracted events. */
#include "check.h"

#define TICKS 250
#define TICK_S 0.02

static const hl_gaussian *last_belief(const hl_history *history)
{
    int64_t index = history->newest;
    while (!history->cell[index % HL_CELLS].stepped)
        index--;
    return &history->cell[index % HL_CELLS].state.belief;
}

static int same_output(const hl_history *a, const hl_history *b)
{
    return !memcmp(a->output.motion, b->output.motion, sizeof a->output.motion) &&
           !memcmp(a->output.covariance, b->output.covariance, sizeof a->output.covariance) &&
           !memcmp(last_belief(a), last_belief(b), sizeof(hl_gaussian));
}

/* The same noisy drive every time. One event in `one_in` is held back for up to `most_ticks`. */
static hl_history *drive_circle(int model, int one_in, int most_ticks, int without_fixes_from)
{
    static hl_event events[TICKS * CIRCLE_EVENTS], batch[TICKS * CIRCLE_EVENTS];
    static int due[TICKS * CIRCLE_EVENTS];
    int count = 0;
    for (int t = 1; t <= TICKS; t++) {
        const int end = count + circle_events(t * TICK_S, t % 5 == 0, 1e-3, events + count);
        for (; count < end; count++) {
            events[count].value[0] += 0.01 * sin(count), events[count].time_s -= 0.002 * (count % 10);
            due[count] = (int)fmin(t + (below(one_in) ? 0 : below(most_ticks + 1)), TICKS);
            if (events[count].channel == FIX && t >= without_fixes_from)
                due[count] = -1;
        }
    }
    hl_history *history = started(robot(), model, 0, 1e-3);
    for (int t = 1; t <= TICKS; t++) {
        int size = 0;
        for (int i = 0; i < count; i++) {
            const int e = most_ticks ? count - 1 - i : i;
            if (due[e] == t)
                batch[size++] = events[e];
        }
        CHECK(tick(history, t * TICK_S, batch, size) == HL_OK);
    }
    CHECK(history->refused == 0 && hl_verify(history) == HL_OK);
    CLOSE(history->output.motion[HL_X], 5 * sin(1), 0.1), CLOSE(history->output.motion[HL_Y], 5 - 5 * cos(1), 0.1);
    return history;
}

TEST(late_and_shuffled_events_give_the_same_bits_as_timely_ones)
{
    for (int model = HL_KINEMATIC; model <= HL_DYNAMIC; model++) {
        hl_history *timely = drive_circle(model, 1, 0, TICKS + 1);
        hl_history *jumbled = drive_circle(model, 2, 5, TICKS + 1), *late = drive_circle(model, 150, 150, TICKS + 1);
        CHECK(same_output(timely, jumbled)), CHECK(same_output(timely, late));
        free(timely), free(jumbled), free(late);
    }
}

TEST(retracted_fixes_leave_no_trace)
{
    hl_history *with = drive_circle(HL_KINEMATIC, 1, 0, TICKS + 1), *without = drive_circle(HL_KINEMATIC, 1, 0, 152);
    CHECK(!same_output(with, without));
    const hl_event order = event(152 * TICK_S, RETRACT, FIX, 0, 0);
    CHECK(tick(with, TICKS * TICK_S, &order, 1) == HL_OK && same_output(with, without));
    free(with), free(without);
}

TEST(the_rate_of_ticks_does_not_change_the_result)
{
    hl_history *often = started(robot(), HL_KINEMATIC, 0, 1e-3), *seldom = started(robot(), HL_KINEMATIC, 0, 1e-3);
    hl_event events[CIRCLE_EVENTS];
    const int count = circle_events(0, 1, 1e-3, events);
    tick(often, 0, events, count), tick(seldom, 0, events, count);
    for (int t = 1; t <= 1000; t++)
        tick(often, t * 0.007, NULL, 0);
    CHECK(tick(seldom, 1000 * 0.007, NULL, 0) == HL_OK && same_output(often, seldom)); /* Longer than the history. */
    free(often), free(seldom);
}

TEST(samples_in_one_cell_count_as_their_mean_even_across_pi)
{
    hl_history *history = started(robot(), HL_STILL, 0, 1e-4);
    const hl_event events[] = {event(0.095, SET, HL_YAW, 3.1, 0.01), event(0.094, COMPASS, 3.13, 0, 0.02),
                               event(0.096, COMPASS, 3.17 - HL_TAU, 0, 0.02)};
    CHECK(tick(history, 0.1, events, 3) == HL_OK);
    CLOSE(history->output.motion[HL_YAW], 3.125, 1e-9), CLOSE(history->output.variance[HL_YAW], 0.005, 1e-9);
    free(history);
}

TEST(a_measurement_older_than_the_history_is_refused_but_an_order_is_kept)
{
    hl_history *history = started(robot(), HL_STILL, 0, 1e-4);
    const hl_event events[] = {event(6.9, FIX, 0, 0, 1), event(6.95, COMPASS, 0, 0, 1), event(-50, SET, HL_X, 7, 1)};
    CHECK(tick(history, 10, events, 3) == HL_OK && history->refused == 1);
    CHECK(history->report[FIX].time_s == -INFINITY && history->report[COMPASS].accepted_s == 6.95);
    CLOSE(history->output.motion[HL_X], 7, 1e-12);
    free(history);
}

TEST(near_zero_noise_keeps_the_covariance_symmetric_and_positive)
{
    const double variances[] = {1e-12, 1e-30, 0};
    for (int v = 0; v < COUNT(variances); v++) {
        for (int model = HL_KINEMATIC; model <= HL_DYNAMIC; model++) {
            hl_history *history = started(robot(), model, 0, 1e-3);
            for (int t = 1; t <= TICKS; t++) {
                hl_event events[CIRCLE_EVENTS];
                const int count = circle_events(t * TICK_S, t % 5 == 0, variances[v], events);
                CHECK(tick(history, t * TICK_S, events, count) == HL_OK);
                CHECK(is_symmetric_and_positive(last_belief(history)));
            }
            free(history);
        }
    }
}
