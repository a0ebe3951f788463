"""Run batches of experiments on all devices."""
