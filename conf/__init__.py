"""Example configurations, shipped so that they are at hand outside the checkout."""
