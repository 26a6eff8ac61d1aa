#!/bin/sh
# How the folders here were made, with the kspy of commit cf1205d installed. Never remake them.
# Each holds a run that stopped part-way, and in unbroken.json the path of one that did not.
for input in *.yaml; do
    name=${input%.yaml}
    python -m kspy run --quiet "$input" -o "$name"
    python -m kspy run --quiet "$input" -o whole --set md.steps=6 --set relax.max_steps=4
    python - >"$name/unbroken.json" <<END
import json, h5py
with h5py.File("whole/trajectory.h5") as file:
    names = "particles/all/position", "particles/all/box/edges", "observables/potential_energy"
    print(json.dumps({name: file[name]["value"][:].tolist() for name in names}))
END
    sed -i "s|$PWD/||" "$name/results.json"
    rm -r whole "$name/.lock" "$name/final.xyz"
done
