"""The general solver beside its peers, and then the paper's problem beside IPOPT."""

from benchmarks import solvers, systems
from benchmarks.common import begin

if __name__ == "__main__":
    begin()
    systems.main()
    solvers.main()
