#!/usr/bin/env bash
# The runs behind the manual's tables. Without a PART, those of docs/performance.md, which take one
# to two hours on two quiet cores. The others take about ten hours together.
#
#     scripts/measure.sh CASES [PART ...] && python scripts/performance_page.py
#
# CASES is a folder of the inputs that the page lists, each with its structure. RELEASE may
# name a folder with release 0.1.0, to be timed too.
set -euo pipefail
cases=$(realpath "$1")
shift
cd "$(dirname "$0")/.."
default_grids=(--set cutoff=null --set atomic_grids=auto)
kept=${RECORDINGS:-$(mktemp -d)}

measure() { # script, file of figures, arguments
    python "scripts/$1.py" "${@:3}" --json "docs/figures/$2.json"
}
drift() { # name, case, arguments
    python -m kspy run "$cases/$2.yaml" -o "$kept/$1" --quiet "${@:3}"
    measure drift drifts "$kept/$1" --name "$1"
}

peers() {
    local release=(${RELEASE:+--release "$RELEASE"})
    measure benchmark peers "$cases"/{si-64,al-108}.yaml --method diag "${release[@]}"
    measure benchmark peers "$cases/water-32.yaml" --method ot --defaults "${release[@]}"
}
dynamics() {
    measure benchmark peers "$cases/water-32-md.yaml" --method ot ${RELEASE:+--release "$RELEASE"}
}
kpoints() {
    measure benchmark kpoint_peers tests/references/si-2.yaml --method diag --name "si-2, 8 x 8 x 8" \
        --set 'kpoints=[8,8,8]' --set 'properties=[]' --set 'bands={}'
    measure benchmark kpoint_peers tests/references/cu-1.yaml --method diag --name "cu-1, 16 x 16 x 16"
}
kpoint_starts() {
    measure kpoint_starts kpoint_starts inputs/silicon.yaml --set 'kpoints=[9,9,9]' \
        --set electronic_temperature=0
}
molecules() {
    measure benchmark_defaults molecules H2O C2H6 C6H6
}
kernels() {
    measure kernel_speed kernels "$cases"/{water-32,si-64}.yaml
}
subspace() {
    measure beat_diag solvers "$cases/water-256.yaml" --solvers ucg
    measure beat_diag solvers "$cases/si-512.yaml" --solvers auto
}
tube() {
    measure beat_diag solvers "$cases/cnt-8-8.yaml" --set basis=SZ --set 'orbital_radius=6 bohr' \
        --set cutoff=120 --set 'repeat=[1,1,22]' --solvers pexsi --larger 'repeat=[1,1,66]' --name tube-704
}

default_errors() {
    measure benchmark_defaults default_errors "$cases/water-32.yaml" --converged 2400 --repeats 1 \
        ${RELEASE:+--release "$RELEASE"}
}
contraction() {
    measure large_systems contraction "$cases" errors water-64 {C,Si,SiC,GaAs,ZnS,LiF,MgO,NaCl}-216
}
large() {
    measure large_systems large "$cases" runs water-{512,1024,2048} Si-4096
    [ -z "${RELEASE:-}" ] ||
        measure large_systems large "$cases" release water-256 --release "$RELEASE" --name release
}
large_peers() {
    for case in water-{256,512}; do
        measure large_systems large_peers "$cases" ot $case --name "$case, CP2K's OT"
        measure large_systems large_peers "$cases" runs $case --name "$case, kspy"
    done
}
contracted_solvers() {
    measure contracted_solvers contracted_solvers "$cases" water-2048
}
ranks() {
    for n in 1 2 3; do
        measure compare_solvers ranks "$cases/water-256.yaml" --solvers auto --ranks 1 2 --name "run $n"
    done
}
memory() {
    measure compare_solvers memory "$cases/si-512.yaml" --solvers cs2cf --ranks 1 4 8 \
        --set scf.max_iterations=2
    measure compare_solvers memory tests/references/si-8.yaml --solvers cs2cf --ranks 1 4 8 \
        --set scf.max_iterations=2 --set cutoff=40
}
adaptive_memory() {
    PYTHONPATH=scripts:${PYTHONPATH:-} python -c "import sys, pathlib, large_systems
large_systems.write_input('water-1024', *map(pathlib.Path, sys.argv[1:]))" "$cases" "$kept"
    measure compare_solvers memory "$kept/water-1024.yaml" --solvers foe --ranks 1 4 8 \
        --set adaptive_basis=true
}
traffic() {
    measure traffic traffic "$cases"
}
drifts() {
    for solver in diag cs2cf omm ucg; do
        drift "si-64 with $solver" si-64 --set solver=$solver --set basis=SZV-MOLOPT-SR-GTH \
            --set task=md --set 'md={steps: 400, timestep: 2.5, temperature: 300}'
    done
}
water_drifts() { # PROPAGATIONS may name one
    for way in ${PROPAGATIONS:-converged shadow}; do
        local steps=800
        [ "$way" = converged ] || steps=2000 # its energy wanders more, which hides a slope for longer
        drift "water-32-md, $way" water-32-md --set md.steps=$steps --set "md.propagation=$way"
    done
}
crystal_drifts() { # likewise
    local md=(--set task=md --set 'md={steps: 1000, timestep: 1, temperature: 300, seed: 1}')
    local carbide=$kept/SiC-64.xyz
    PYTHONPATH=scripts:${PYTHONPATH:-} python -c \
        "import sys, large_systems; large_systems.atoms_of('SiC-64', None).write(sys.argv[1])" "$carbide"
    for way in ${PROPAGATIONS:-converged shadow}; do
        local keys=("${md[@]}" --set basis=SZV-MOLOPT-SR-GTH --set "md.propagation=$way")
        drift "si-64 at 1 fs, $way" si-64 "${keys[@]}"
        drift "SiC-64 at 1 fs, $way" si-64 "${keys[@]}" --set "structure=$carbide" "${default_grids[@]}"
    done
}
default_drifts() {
    local md=(--set task=md --set 'md={steps: 200, timestep: 0.5, temperature: 300}')
    drift "water-32 with atomic grids" water-32 "${md[@]}" "${default_grids[@]}"
    drift "water-32 on a plain mesh of 800 Ry" water-32 "${md[@]}" --set cutoff=800
}
adaptive_drift() {
    drift "water-64 in the adaptive basis" water-64 --set adaptive_basis=true "${default_grids[@]}" \
        --set task=md --set 'md={steps: 1000, timestep: 0.5, temperature: 300, seed: 1}'
}
shadow_errors() {
    measure shadow_errors shadow_errors "$cases/water-32-md.yaml" --set md.steps=40 --name "water-32-md, 0.5 fs"
    measure shadow_errors shadow_errors "$cases/si-64.yaml" --set md.steps=40 --set md.timestep=1 \
        --set md.temperature=300 --set basis=SZV-MOLOPT-SR-GTH --name "si-64, 1 fs"
}
default_kpoints() {
    measure default_kpoints default_kpoints
}
hard_systems() {
    python scripts/hard_systems.py --peers
    measure hard_systems hard_systems
}
accuracy() { # CRYSTALS names the all-electron figures
    for basis in DZP TZDP; do
        measure measure_crystals volumes "$CRYSTALS" --set basis=$basis
        measure measure_molecules accuracy_of_molecules --basis $basis
        measure measure_solids solids --basis $basis
    done
}
relative_costs() { # PSEUDODOJO names a folder of its files
    for case in si-64 water-32; do
        measure relative_cost relative_costs "$cases/$case.yaml" "${default_grids[@]}" --set xc=PBE \
            --set pseudo=GTH-PBE --with "pseudo=$PSEUDODOJO" basis=DZP --name "$case with PseudoDojo and DZP"
    done
    measure relative_cost relative_costs "$cases/water-32.yaml" --with xc=vdW-DF --name "water-32 with vdW-DF"
}
extrapolation() {
    measure extrapolation extrapolation inputs/silicon.yaml --set basis=SZV-MOLOPT-SR-GTH \
        --set 'kpoints=[1,1,1]' --set cutoff=100 --set atomic_grids=false --set md.steps=200 --set md.timestep=2.5
}

[ $# -gt 0 ] || set -- peers dynamics kpoints tube subspace kernels molecules
for part; do "$part"; done
