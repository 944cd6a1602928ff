"""A client that asks the same question until its input is closed, and prints each outcome."""

import json
import select
import sys

import pandas as pd

from fedspn import Client, FedSpnError

if __name__ == "__main__":
    patients = pd.read_csv("patients.csv")
    with Client.from_profile(sys.argv[1]) as client:
        model = client.model(sys.argv[2])
        while not select.select([sys.stdin], [], [], 0.05)[0]:
            try:
                outcome = model.predict_proba(patients, "heart_disease")[True].tolist()
            except FedSpnError as error:
                outcome = f"{type(error).__name__}: {error}"
            print(json.dumps(outcome), flush=True)
