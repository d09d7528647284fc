"""These benchmarks measure speed and memory. docs/design/performance.md describes the method."""
