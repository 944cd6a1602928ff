# A cautious site: it accepts no connection, withholds a column, and sets tighter budgets.
member: summit
image: {repository: registry.summit.example/fedspn}
identity: {existingSecret: fedspn-party}
# persistence: {storageClass: encrypted}
data: {existingClaim: research-extracts}
datasets:
  heart:
    file: heart.csv
    invalid: missing
    columns: [age, sex, diabetes, systolic_bp, chest_pain, heart_disease]
policy:
  approval: automatic
  privacy: {required: true, max_epsilon: 1, total_epsilon: 4}
  min_rows_per_component: 30
  budgets: {client_rows: 20000, sponsor_rows: 2000000}
