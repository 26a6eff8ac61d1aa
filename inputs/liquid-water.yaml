# Equilibrate heavy water under a thermostat, by orbital minimisation.
# The 32 molecules start on a lattice; melting it takes some picoseconds, so raise md.steps.
# Then run on at constant energy from final.xyz, which holds the velocities.
structure: structures/liquid-water.xyz
masses: {H: 2.014}
electronic_temperature: 0 K
solver: omm
task: md
md: {steps: 10, timestep: 0.5 fs, temperature: 330 K, ensemble: nvt, thermostat_time: 50 fs}
