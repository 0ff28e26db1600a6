"""The parts of the default policy. Each refines the estimates of those before it."""
