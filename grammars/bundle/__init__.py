"""A compiled network on disk, the arrays that go in and out, and the figures of a run."""
