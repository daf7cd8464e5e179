"""Headland: a state estimator daemon for outdoor wheeled robots."""
