"""Questions about long times: slow modes, equilibrium, kinetics and exits."""
