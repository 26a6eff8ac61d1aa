#!/usr/bin/env bash
# The runs behind docs/performance.md, which take about twelve hours on two quiet cores.
#
#     scripts/measure.sh CASES [PART ...] && python scripts/performance_page.py
#
# CASES is a folder of the inputs that the page lists, each with its structure.
set -euo pipefail
cases=$(realpath "$1")
shift
cd "$(dirname "$0")/.."
kept=${RECORDINGS:-$(mktemp -d)}
confined=(--set basis=SZ --set 'orbital_radius=6 bohr')
solvers=(diag cs2cf omm ucg pexsi foe)

measure() { # script, file of figures, arguments
    python "scripts/$1.py" "${@:3}" --json "docs/figures/$2.json"
}
replay() { # case, arguments
    local cell
    case $1 in
    cnt-8-8) cell=(--set 'repeat=[1,1,8]') ;;
    bnnt-8-0) cell=(--set 'repeat=[1,1,4]') ;;
    *) cell=(--set xc=LDA --set pseudo=GTH-PADE) ;;
    esac
    python scripts/solver_scaling.py "$cases/$1.yaml" "${confined[@]}" "${cell[@]}" \
        --set cutoff=100 --recording "$kept/$1" --last 2 --json docs/figures/scaling.json "${@:2}"
}
drift() { # name, case, arguments
    python -m kspy run "$cases/$2.yaml" -o "$kept/$1" --quiet "${@:3}"
    measure drift drifts "$kept/$1" --name "$1"
}

defaults() { # RELEASE may name a folder with release 0.1.0
    measure benchmark_defaults defaults "$cases/water-32.yaml" --converged 2400 ${RELEASE:+--release "$RELEASE"}
    measure benchmark_defaults defaults H2O --repeats 9
    measure benchmark_defaults defaults C2H6 CH3COOH
    measure benchmark_defaults defaults C6H6 --repeats 1
    measure benchmark_defaults defaults CH3COOH --set xc=BLYP --set basis=TZV2P-MOLOPT-GTH \
        --name "CH3COOH, BLYP and TZV2P" --repeats 1
}
contraction() {
    measure large_systems contraction "$cases" errors water-64 {C,Si,SiC,GaAs,ZnS,LiF,MgO,NaCl}-216
}
large() { # RELEASE as above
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
peers() { # RELEASE as above
    measure benchmark peers "$cases"/{si-64,water-32,al-108,water-32-md}.yaml ${RELEASE:+--release "$RELEASE"}
}
more_peers() {
    measure benchmark peers "$cases"/{graphene-72,cu-32}.yaml --repeats 1
}
pyscf() {
    measure benchmark peers "$cases/si-8.yaml" --pyscf
}
kernels() {
    measure kernel_speed kernels "$cases"/{water-32,si-64,graphene-72}.yaml
}
subspace() {
    measure beat_diag subspace "$cases/water-32.yaml" --solvers ucg omm
    measure beat_diag subspace "$cases/water-256.yaml" --solvers ucg --repeats 1
    measure beat_diag subspace "$cases/si-512.yaml" --solvers auto --repeats 1
}
top_states() {
    measure top_states top_states "$cases/al-108.yaml" --set 'repeat=[2,2,1]' --name al-432
}
tubes() {
    local tube=("$cases/cnt-8-8.yaml" "${confined[@]}" --set cutoff=120 --solvers pexsi)
    for periods in 32 320; do
        measure compare_solvers tubes "${tube[@]}" --set "repeat=[1,1,$periods]" \
            --set scf.max_iterations=3 --name $((32 * periods))
    done
}
pexsi_scaling() {
    replay cnt-8-8 --solvers diag pexsi --repeat 1,1,4 1,1,6 1,1,8
}
foe_scaling() {
    replay bnnt-8-0 --solvers diag foe --repeat 1,1,8 1,1,16 1,1,32 --dense-limit 8200
}
sheets() {
    replay graphene-72 --solvers diag pexsi --repeat 2,2,1 3,3,1 4,4,1 --dense-limit 2600
    replay water-64 --solvers diag foe --repeat 1,1,1 2,2,1
}
ranks() {
    for n in 1 2 3; do
        measure compare_solvers ranks "$cases/water-64.yaml" --solvers auto --ranks 1 2 --name "water-64, run $n"
    done
    measure compare_solvers ranks "$cases/water-256.yaml" --solvers omm --ranks 1 2 \
        --set scf.max_iterations=4 --set cutoff=200
    for n in 1 2; do
        replay cnt-8-8 --solvers pexsi --repeat 1,1,4 --ranks $n --name "ranks $n"
        replay bnnt-8-0 --solvers foe --repeat 1,1,8 --ranks $n --name "ranks $n"
    done
}
memory() {
    measure compare_solvers memory "$cases/si-512.yaml" --solvers diag --ranks 1 4 \
        --set scf.max_iterations=1
    measure compare_solvers memory "$cases/si-216.yaml" --solvers diag --ranks 1 2 3 4 \
        --set scf.max_iterations=1
}
choices() {
    measure compare_solvers choices "$cases"/{si-8,si-16-skew,si-64,water-32,li-54,bnnt-8-0,cnt-8-8}.yaml \
        --solvers "${solvers[@]}"
    measure compare_solvers choices "$cases"/{graphene-72,al-108,cu-32}.yaml inputs/oxygen-triplet.yaml \
        --trials pexsi foe
}
large_choices() {
    measure compare_solvers choices "$cases"/{water-64,si-216,water-128,si-512,water-256}.yaml \
        --solvers auto --trials "${solvers[@]}"
}
dynamic_choices() {
    measure compare_solvers choices "$cases"/water-{32,64}-md.yaml --solvers auto --trials "${solvers[@]}"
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
        [ "$way" = converged ] || steps=3000 # its energy wanders more, which hides a slope for longer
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
        drift "SiC-64 at 1 fs, $way" si-64 "${keys[@]}" --set "structure=$carbide" --set cutoff=null
    done
}
default_drifts() {
    local md=(--set task=md --set 'md={steps: 200, timestep: 0.5, temperature: 300}')
    drift "water-32 with atomic grids" water-32 "${md[@]}" --set cutoff=null
    drift "water-32 on a plain mesh of 800 Ry" water-32 "${md[@]}" --set cutoff=800
}
adaptive_drift() {
    drift "water-64 in the adaptive basis" water-64 --set adaptive_basis=true --set cutoff=null \
        --set task=md --set 'md={steps: 1000, timestep: 0.5, temperature: 300, seed: 1}'
}
shadow_errors() {
    measure shadow_errors shadow_errors "$cases/water-32-md.yaml" --set md.steps=40 --name "water-32-md, 0.5 fs"
    measure shadow_errors shadow_errors "$cases/si-64.yaml" --set md.steps=40 --set md.timestep=1 \
        --set md.temperature=300 --set basis=SZV-MOLOPT-SR-GTH --name "si-64, 1 fs"
}
searches() {
    measure line_searches searches inputs/liquid-water.yaml --set cutoff=200
}
extrapolation() {
    measure extrapolation extrapolation inputs/silicon.yaml --set basis=SZV-MOLOPT-SR-GTH \
        --set cutoff=100 --set md.steps=200 --set md.timestep=2.5
}

[ $# -gt 0 ] || set -- defaults peers more_peers pyscf kernels subspace top_states tubes pexsi_scaling foe_scaling \
    sheets ranks memory choices large_choices dynamic_choices drifts water_drifts crystal_drifts default_drifts \
    searches shadow_errors extrapolation contraction large large_peers contracted_solvers adaptive_drift
for part; do "$part"; done
