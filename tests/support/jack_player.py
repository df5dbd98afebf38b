"""A JACK client that plays a counter: every sample names its own frame and channel. Run as a script."""

import sys

import numpy as np

WRAP = 200_000


def counter(frames, channels):
    """Return float32 samples (len(frames), channels)."""
    return ((32 * (np.asarray(frames)[:, None] % WRAP) + np.arange(channels)) / 2**23).astype(np.float32)


def frames_of(samples):
    """Return the counter's value in each row."""
    return np.rint(samples[:, 0].astype(float) * 2**23 / 32).astype(int)


def main(name, channels):
    import jack

    client = jack.Client(name, no_start_server=True)
    ports = [client.outports.register(f"out_{channel:02d}") for channel in range(channels)]

    @client.set_process_callback
    def play(frames):
        # The server's own count goes on through a cycle that this client misses, as a sound would.
        samples = counter(client.last_frame_time + np.arange(frames), channels)
        for channel, port in enumerate(ports):
            port.get_array()[:] = samples[:, channel]

    with client:
        print("ready", flush=True)
        sys.stdin.read()


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]))
