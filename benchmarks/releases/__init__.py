"""The working tree beside a released commit, as `python -m benchmarks.releases COMMIT`."""
