#!/bin/sh
# Makes the Compose federation's identities, settings and synthetic tables under $1, once.
# One script makes every key here. In a real federation each member makes its own.
set -eu
cd "$1"
[ -f operator/profile.yaml ] && [ -f operator/roster.yaml ] && exit 0
parties="north river summit"

for site in $parties; do
    address="$site:7400"
    [ "$site" = summit ] && address=relay
    fedspn identity init "$site" --name "$site" --party "$address" --days 3650
done
for role in coordinator gateway relay; do
    fedspn identity init "$role" --name "$role" "--$role" "$role:7400" --days 3650
done
fedspn identity request operator
fedspn identity sign coordinator operator/request.csr --name operator --role operator \
    --out operator/tls.crt --days 3650
fedspn federation assemble ./*/card.yaml --out north/roster.yaml
python -P -c 'import pathlib, services.local.cohort as c; c.write_cohort(pathlib.Path("operator"))'

settings() {
    printf '%s\n' "roster: roster.yaml" "identity: $2" "metrics_listen: 0.0.0.0:9400" >"$1/service.yaml"
}
for site in $parties; do
    mv "operator/$site.csv" "$site/table.csv"
    cp operator/schema.yaml "$site"
    settings "$site" party
    printf '%s\n' "state: state" "policy:" "  approval: automatic" \
        "  privacy: {required: true, max_epsilon: 1, total_epsilon: 4}" \
        "datasets: {heart: {schema: schema.yaml, file: table.csv}}" >>"$site/service.yaml"
done
settings coordinator coordinator
echo "state: state" >>coordinator/service.yaml
settings gateway gateway
settings relay relay
for folder in river summit coordinator gateway relay operator; do
    cp north/roster.yaml "$folder"
done
