"""The simulated robot and its field. It shares no model with the estimators, and is richer than they are."""
