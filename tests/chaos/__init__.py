"""Renewals on real timers while things crash, judged by the gateway's own record."""
