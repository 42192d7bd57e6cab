"""When things happen: timers, handlers and the order of activities. No I/O."""
