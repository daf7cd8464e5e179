"""From a run's frames to figures, verdicts, traces and plots."""
