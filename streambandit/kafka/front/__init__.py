"""The API in front of the workers. It keeps no state, so any number may run."""
