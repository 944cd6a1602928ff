"""Time and memory of training as one site's table grows. The other two sites stay small."""

from benchmarks import workload
from benchmarks.federation import hardware, peak_megabytes, running, service_pids
from benchmarks.markdown import table


def main() -> None:
    lines = []
    for count in (100_000, 1_000_000):
        with running([workload.rows(n, n) for n in (count, 500, 600)]) as (client, folder):
            seconds = {stage.name: stage.seconds for stage in client.train("m").stages}
            peak = peak_megabytes(service_pids(folder)["site-000"])
        lines.append(
            [f"{count:,}", f"{seconds['check']:.1f}", f"{seconds['fit']:.1f}", f"{peak:.0f}"]
        )
    header = ["Rows", "Seconds to read", "Seconds to fit", "Peak MB of the party"]
    print(table(f"100 columns, default settings, on {hardware()}", header, lines))


if __name__ == "__main__":
    main()
