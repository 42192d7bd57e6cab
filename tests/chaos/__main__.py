import argparse
import logging
import os
import sys

from temporalio.runtime import Runtime, TelemetryConfig

from tests.chaos.run import Plan, run


def main():
    parser = argparse.ArgumentParser("python -m tests.chaos", description="Crash things while money moves.")
    parser.add_argument("--renewals", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1, help="chooses each card's behaviour and the order of the blows")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--minutes", type=float, default=30, help="judge by then, finished or not")
    parser.add_argument("--hurry", action="store_true", help="cut the workers' waits from minutes to seconds")
    parser.add_argument("--break-key", action="store_true", help="send a new idempotency key each time: it must fail")
    plan = Plan(**vars(parser.parse_args()))
    if plan.renewals < 10 or plan.workers < 1:
        parser.error("expected at least 10 renewals and 1 worker")
    # A developer's own settings may name live gateways.
    for name in [name for name in os.environ if name.startswith(("DUEBOOK_", "TEMPORAL_"))]:
        if name != "DUEBOOK_TEMPORAL_PROGRAM":
            del os.environ[name]
    # The SDK would report each call that it repeats while Temporal is down.
    Runtime.set_default(Runtime(telemetry=TelemetryConfig(logging=None)))
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)
    verdict = run(plan)
    for name, count in verdict.counts.items():
        print(f"{count:8,}  {name}")
    for fault in verdict.faults[:20]:
        print(fault)
    print(f"FAILED with {len(verdict.faults):,} faults, seed {plan.seed}." if verdict.faults else "PASSED")
    return 1 if verdict.faults else 0


if __name__ == "__main__":
    sys.exit(main())
