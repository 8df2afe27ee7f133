"""One side of the comparison: a worker process, which is replaced if a model ends it."""

import json
import signal
from subprocess import PIPE

from benchmarks.releases import confirmation
from benchmarks.releases.worker import STALL_LIMIT, TIME_LIMIT
from tests.judges.releases import Outcome

LIMITS = {
    signal.SIGVTALRM: f"over {TIME_LIMIT} s of processor time",
    signal.SIGALRM: f"over {STALL_LIMIT} s on the clock",
}


class Side:
    def __init__(self, checkout):
        self.checkout = checkout
        self.worker = None

    def solve(self, model):
        if self.worker is None:
            self.worker = self.checkout.start(
                "-m", "benchmarks.releases.worker", stdin=PIPE, stdout=PIPE
            )
        print(json.dumps(model), file=self.worker.stdin, flush=True)
        if reply := self.worker.stdout.readline():
            return Outcome(**json.loads(reply))
        exit_code = self.worker.wait()
        self.close()
        if exit_code >= 0:
            raise RuntimeError(f"The worker in {self.checkout.folder} failed on {model}.")
        cause = signal.Signals(-exit_code)
        return Outcome("killed", fault=LIMITS.get(cause, cause.name))

    def confirms(self, model, status):
        """Return whether the model ends with this status again, and the judge vouches for it."""
        arguments = map(str, model)
        _, output = self.checkout.run(
            "-m", confirmation.__name__, *arguments, time_limit=STALL_LIMIT
        )
        return confirmation.MARKER + status in output.splitlines()

    def close(self):
        if self.worker is not None:
            self.worker.kill()
            self.worker.communicate()
            self.worker = None
