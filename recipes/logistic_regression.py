"""Algorithm 1 in a plain loop, on your own LIBSVM, CSV or npz file: python logistic_regression.py FILE"""

import sys

from hybrid_opt import SigmaSVD, suggest_sizes
from hybrid_opt.paper.problems import Logistic
from hybrid_opt.tasks.readers.tables import read_table

if len(sys.argv) != 2:
    sys.exit(__doc__)
table = read_table(sys.argv[1])
problem = Logistic(table.features, table.binary(), regularization=1e-4)
optimizer = SigmaSVD([problem.x], **suggest_sizes(problem, [problem.x]))
for _ in range(200):
    optimizer.step(problem)
    if optimizer.converged:
        break
print(f"{table.features.shape[0]} rows, {table.features.shape[1]} features, loss {problem():.6f}")
