/* Bad input must end in a status. Run these under the sanitizers: a stray read is what they look for. */
#include <limits.h>
#include <stddef.h>

#include "check.h"

static const double odd_numbers[] = {NAN, INFINITY, -INFINITY, 1e308, -1e308, 1e18, 4294967296, 1e6, 96, .5, 0, -1};
static const int odd_indices[] = {INT_MIN, -2, -1, 0, 1, 5, 11, 12, 16, 31, 32, 33, 48, 49, 96, 97, INT_MAX};

static double odd_number(void) { return odd_numbers[below(COUNT(odd_numbers))]; }

static hl_history *driven(int model)
{
    hl_history *history = started(robot(), model, 0, 1e-3);
    for (int t = 1; t <= 40; t++) {
        hl_event events[CIRCLE_EVENTS];
        CHECK(tick(history, t * 0.1, events, circle_events(t * 0.1, 1, 1e-3, events)) == HL_OK);
    }
    return history;
}

static hl_status checked_tick(hl_history *history, double now_s, const hl_event events[], int count)
{
    const hl_status status = tick(history, now_s, events, count);
    for (int i = 0; status == HL_OK && i < HL_MOTION; i++)
        CHECK(isfinite(history->output.motion[i]) && history->output.covariance[i][i] >= 0);
    return status;
}

TEST(malformed_events_are_counted_and_change_nothing)
{
    hl_history *history = driven(HL_DYNAMIC);
    const hl_output before = history->output;
    const hl_event events[] = {
        event(NAN, FIX, 0, 0, 1),     event(4, FIX, NAN, 0, 1),    event(4, FIX, 0, INFINITY, 1),
        event(4, FIX, 0, 0, NAN),     event(4, FIX, 0, 0, -1),     event(4, FIX, 0, 0, INFINITY),
        event(4, -1, 0, 0, 1),        event(4, CHANNELS, 0, 0, 1), {4, NAN, {0, 0}, {1, 1}},
        event(4, SET, STATES, 0, 1),  event(4, LOOSEN, -1, 0, 1),  event(4, USE_MODEL, HL_MODELS, 0, 0),
        event(4, HOLD, 0x1p32, 0, 0), event(4, HOLD, -1, 0, 0),
    };
    CHECK(tick(history, 4, events, COUNT(events)) == HL_OK && history->refused == COUNT(events));
    CHECK(!memcmp(&before, &history->output, sizeof before));
    free(history);
}

TEST(a_clock_that_goes_back_or_leaps_is_refused)
{
    hl_history *history = driven(HL_KINEMATIC);
    const double times_s[] = {3.9, NAN, INFINITY, 1e7};
    for (int t = 0; t < COUNT(times_s); t++)
        CHECK(tick(history, times_s[t], NULL, 0) == HL_BAD_ARGUMENT);
    CHECK(hl_tick(history, 4, NULL, -1) == HL_BAD_ARGUMENT && tick(history, 4.1, NULL, 0) == HL_OK);
    free(history);
}

TEST(a_full_cell_refuses_the_rest)
{
    hl_history *history = started(robot(), HL_STILL, 0, 0);
    hl_event events[HL_CELL_EVENTS + 7];
    for (int e = 0; e < COUNT(events); e++)
        events[e] = event(0.005, LOOSEN, HL_X, 0, 1);
    CHECK(tick(history, 0.01, events, COUNT(events)) == HL_OK && history->refused == 7);
    CLOSE(history->output.variance[HL_X], HL_CELL_EVENTS, 1e-9);
    free(history);
}

TEST(every_index_of_a_set_up_is_checked)
{
    hl_history *h = calloc(1, sizeof *h);
    hl_setup *s = &h->setup;
    const double variances[HL_STATES] = {0};
    int *const indices[] = {&s->states, &s->process_states, &s->acceleration[2], &s->stiffness, &s->side_scale,
                            &s->track, &s->slip, &s->units[1][1], &s->axle_channel, &s->wheel_count, &s->channel_count,
                            &s->wheel[3].scale, &s->wheel[3].slip, &s->wheel[3].angle_offset, &s->wheel[3].side_slip,
                            &s->channel[ROW].kind, &s->channel[WHEEL].wheel, &s->channel[FIX].error[2],
                            &s->channel[COMPASS].deviation, &s->end_scale};
    for (int i = 0; i < 2 * COUNT(indices); i++) {
        *s = robot(), *indices[i / 2] = i % 2 ? -2 : HL_CHANNELS + 1;
        CHECK(hl_start(h, 0, HL_KINEMATIC, variances) == HL_BAD_ARGUMENT);
    }
    *s = robot();
    CHECK(hl_start(h, 0, HL_MODELS, variances) == HL_BAD_ARGUMENT && hl_start(h, 0, HL_STILL, variances) == HL_OK);
    free(h);
}

TEST(random_events_end_in_a_finite_estimate_or_a_status)
{
    int finished = 0, diverged = 0;
    for (int trial = 0; trial < 40; trial++) {
        hl_history *history = started(robot(), trial % HL_MODELS, 0, 1e-2);
        hl_status status = HL_OK;
        for (double now_s = 0; now_s < 2 && status == HL_OK; now_s += uniform(0, 0.1)) {
            double events[60][6];
            for (int e = 0; e < COUNT(events); e++) {
                events[e][0] = now_s + 0.01 - uniform(0, below(200) ? 0.05 : 4), events[e][1] = below(CHANNELS);
                for (int i = 2; i < 6; i++)
                    events[e][i] = uniform(0, 1) * (i == 2 && events[e][1] <= HOLD ? STATES : 1);
                if (trial % 2 && !below(20)) {
                    const int field = below(6);
                    events[e][field] = odd_number();
                }
            }
            hl_event batch[COUNT(events)];
            memcpy(batch, events, sizeof batch);
            status = checked_tick(history, now_s, batch, below(COUNT(batch)));
            CHECK(status == HL_DIVERGED || (status == HL_OK && hl_verify(history) == HL_OK));
        }
        checked_tick(history, 6, NULL, 0); /* A caller may go on after a failure. */
        finished += status == HL_OK, diverged += status == HL_DIVERGED;
        free(history);
    }
    CHECK(finished >= 20 && diverged > 0);
}

/* Damage a word among those that steer the core: the set-up, the clock, and a cell's counts, events and inputs. */
static void damage(hl_history *history)
{
    hl_cell *cell = &history->cell[(history->newest - 10 * below(4)) % HL_CELLS];
    const struct {
        void *start;
        size_t size;
    } parts[] = {
        {&history->setup, offsetof(hl_setup, acceleration_noise)},
        {history->setup.wheel, 4 * sizeof(hl_wheel)},
        {history->setup.channel, CHANNELS * sizeof(hl_channel)},
        {&history->start_s, offsetof(hl_history, refused) - offsetof(hl_history, start_s)},
        {cell, 16},
        {cell->event, 2 * sizeof(hl_event)},
        {&cell->state, offsetof(hl_state, inputs.wheel)},
        {&cell->state.belief, 32},
        {&history->ahead.belief, 32},
        {&history->work, 16},
    };
    const int part = below(COUNT(parts));
    char *word = (char *)parts[part].start + 8 * below((int)(parts[part].size / 8));
    const double number = odd_number();
    const int index = odd_indices[below(COUNT(odd_indices))];
    if (below(2))
        memcpy(word, &number, sizeof number);
    else
        memcpy(word + 4 * below(2), &index, sizeof index);
}

TEST(a_damaged_snapshot_is_refused_or_runs_safely)
{
    hl_history *sound = driven(HL_DYNAMIC), *history = malloc(sizeof *history);
    int refused = 0, trials = 400;
    CHECK(hl_verify(sound) == HL_OK);
    for (int trial = 0; trial < trials; trial++) {
        memcpy(history, sound, sizeof *history);
        damage(history);
        if (hl_verify(history) != HL_OK) {
            refused++;
            continue;
        }
        hl_event events[CIRCLE_EVENTS];
        checked_tick(history, 4.02, events, circle_events(3.65, 1, 1e-3, events));
        checked_tick(history, 8, NULL, 0); /* Right around the ring. */
    }
    CHECK(refused > trials / 10 && refused < trials * 9 / 10);
    free(sound), free(history);
}

TEST(a_clock_too_large_to_count_cells_is_refused)
{
    const double variances[HL_STATES] = {0}, times_s[] = {1.8e9, -1.8e9, 1.8e18, -1e300, NAN};
    for (int t = 0; t < COUNT(times_s); t++) {
        hl_history *history = calloc(1, sizeof *history);
        history->setup = robot();
        CHECK(hl_start(history, times_s[t], HL_KINEMATIC, variances) == (t < 2 ? HL_OK : HL_BAD_ARGUMENT));
        free(history);
    }
}

TEST(a_snapshot_with_an_event_outside_its_cell_is_refused)
{
    hl_history *history = driven(HL_KINEMATIC);
    history->cell[history->newest % HL_CELLS].event[0].time_s = 1e6; /* No later cell would ever be stepped. */
    CHECK(hl_verify(history) == HL_BAD_ARGUMENT);
    free(history);
}
