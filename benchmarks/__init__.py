"""Studies and timings behind docs/validation.md and docs/performance.md."""
