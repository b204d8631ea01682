#!/usr/bin/env bash
# Writes infra/.env: random secrets for compose.yaml, and the addresses that its clients use.
set -euo pipefail
file="$(dirname "$0")/.env"
if [ -e "$file" ]; then
    echo "$file exists and was kept. To start afresh: docker compose down -v, then delete it." >&2
    exit
fi
random() { od -An -N24 -tx1 /dev/urandom | tr -d ' \n'; }
umask 077
cat > "$file" <<EOF
RAY_AUTH_TOKEN=$(random)
AWS_ACCESS_KEY_ID=switchray
AWS_SECRET_ACCESS_KEY=$(random)
MLFLOW_TRACKING_USERNAME=admin
MLFLOW_TRACKING_PASSWORD=$(random)
MLFLOW_FLASK_SERVER_SECRET_KEY=$(random)
RAY_ADDRESS=http://127.0.0.1:8265
AWS_ENDPOINT_URL=http://127.0.0.1:8333
MLFLOW_TRACKING_URI=http://127.0.0.1:5000
EOF
echo "Wrote $file" >&2
