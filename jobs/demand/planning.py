from jobs.planning.solver import Solver as Solver
