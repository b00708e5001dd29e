from jobs.storing.simulated import store_simulated as store_simulated
