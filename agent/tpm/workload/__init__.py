"""What hosts send, and what came of it: the terms that the lab and the simulator share."""

from tpm.workload.results import NON_BLOCKING, Outcome, Run, Summary, summarise
from tpm.workload.transfers import Transfer, Workload, load_workload

__all__ = [
    "NON_BLOCKING",
    "Outcome",
    "Run",
    "Summary",
    "Transfer",
    "Workload",
    "load_workload",
    "summarise",
]
