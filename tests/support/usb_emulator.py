"""Emulates USB devices below the real libusb with umockdev, and runs a command against them.

    umockdev-wrapper /usr/bin/python3 usb_emulator.py SCENE.json COMMAND...

It needs Debian's own Python, for `gi`, and so has no NumPy: a receiver loops over byte tables that
the test has made. What the receivers were told is written to SCENE.json.log.
"""

import errno
import json
import os
import struct
import subprocess
import sys
import time
from collections import deque

import gi

gi.require_version("UMockdev", "1.0")
from gi.repository import UMockdev  # noqa: E402

CAPABILITIES, GET_DRIVER, SUBMIT, DISCARD, REAPS = 26, 8, 10, 11, (12, 13)
CONTROL = 2
LOG = []
BOARD = {"noise": False, "bursts": 0}


def descriptors(spec):
    vendor, product = (int(part, 16) for part in spec["id"].split(":"))
    device = struct.pack("<BBHBBBBHHHBBBB", 18, 1, 0x200, 0, 0, 0, 64, vendor, product, 0x100, 1, 2, 3, 1)
    if "audio_inputs" in spec:  # USB Audio Class 1: a stereo output, then the input
        body = b""
        for number, (channels, endpoint) in enumerate([(2, 0x01), (spec["audio_inputs"], 0x82)]):
            body += bytes([9, 4, number, 0, 1, 1, 2, 0, 0, 7, 0x24, 1, 1, 1, 1, 0])
            body += bytes([11, 0x24, 2, 1, channels, 2, 16, 1, 0x80, 0x3E, 0, 7, 5, endpoint, 5, 192, 0, 1])
    else:
        body = bytes([9, 4, 0, 0, 1, 255, 255, 255, 0, 7, 5, 0x81, 2, 0, 2, 0])
    interfaces = 2 if "audio_inputs" in spec else 1
    return device + struct.pack("<BBHBBBBB", 9, 2, 9 + len(body), interfaces, 1, 0, 0x80, 250) + body


class Device:
    def __init__(self, spec):
        self.spec, self.queues = spec, {}
        self.registers = {(0x200, 0x3001): bytes([spec.get("pins", 0)])}  # as an earlier program left them
        self.tunings, self.pll, self.position, self.sent, self.tables = [], {}, 0, 0, {}
        self.began_s, self.asked_again, self.since_noise = None, False, 0

    def control(self, kind, request, value, index, size, data):
        if kind == 0x80 and request == 6:
            text = ["Љ", "Maker", "Product", self.spec.get("serial", "")][value & 0xFF].encode("utf-16-le")
            return bytes([len(text) + 2, 3]) + text
        if "answers" in self.spec:
            if self.spec.get("hesitates") and not self.asked_again:
                self.asked_again = True
                return bytes([64]).ljust(size, b"\0")
            return bytes.fromhex(self.spec["answers"].get(f"{index},{value},{size}", ""))
        if kind == 0x40:
            return self.write(value, index & ~0x10, data)
        if (index, value) == (0x600, 0x34):
            return bytes([0x69, 0x00, 0xFF, 0x00, 0x14]).ljust(size, b"\0")
        return self.registers.get((index, value), b"").ljust(size, b"\0")

    def write(self, value, index, data):
        self.registers[index, value] = data
        serial = self.spec["serial"]
        if (index, value) == (0x600, 0x34):
            for register, byte in enumerate(data[1:], data[0]):
                self.pll[register] = byte
        elif (index, value, serial) == (0x200, 0x3001, "1000"):
            BOARD["bursts"] += bool(data[0] & 1) and not BOARD["noise"]
            BOARD["noise"] = bool(data[0] & 1)
            LOG.append({"pins": data[0]})
        elif (index, value, data) == (0x100, 0x2148, b"\0\0"):
            # The buffer is reset. The stream starts at a delay of its own, and a retuned PLL has a new phase.
            tuning = [self.pll.get(register) for register in (0x14, 0x15, 0x16)]
            self.tunings += [tuning] if tuning not in self.tunings else []
            self.position, self.sent, self.began_s = 0, 0, None
            pins = self.registers[0x200, 0x3001][0]
            LOG.append({"started": serial, "dithering": not self.pll[0x12] & 0x10, "pins then": pins})
        return data

    def samples(self, size):
        """Transfers are filled when they are submitted, the earliest that real ones could be."""
        heard = "noise" if BOARD["noise"] and not self.spec.get("deaf") else "antenna"
        path = self.spec[heard][len(self.tunings) - 1]
        if path not in self.tables:
            with open(path, "rb") as file:
                self.tables[path] = file.read()
        table = self.tables[path]
        if self.spec.get("slips") and BOARD["bursts"] == 2:
            self.position += 2 * self.spec.pop("slips")
        start, self.position = self.position % len(table), self.position + size
        return (table[start : start + size] + table[:size])[:size]

    def handle(self, handler, client):
        request, queue = client.get_request() & 0xFF, self.queues.setdefault(client, deque())
        argument, failure = client.get_arg(), 0
        if request == CAPABILITIES:
            argument.resolve(0, 4).update(0, struct.pack("<I", 0x0F))
        elif request == GET_DRIVER and self.spec.get("kernel_driver"):
            argument.resolve(0, 260).update(4, b"dvb_usb_rtl28xxu\0")
        elif request == GET_DRIVER:
            failure = errno.ENODATA
        elif request == SUBMIT:
            self.submit(argument, queue)
        elif request == DISCARD:
            failure = errno.EINVAL
            for entry in queue:
                if entry["address"] == bytes(argument.retrieve()):
                    entry["urb"].update(4, struct.pack("<i", -errno.ENOENT))
                    entry["due_s"], failure = 0.0, 0
        elif request in REAPS:
            entry = next((entry for entry in queue if entry["due_s"] <= time.monotonic()), None)
            if entry is None:
                failure = errno.EAGAIN
                time.sleep(0.001)  # libusb finds the node always ready, and would spin.
            else:
                queue.remove(entry)
                argument.resolve(0, 8).set_ptr(0, entry["urb"])
        client.complete(-1 if failure else 0, failure)
        return True

    def submit(self, argument, queue):
        address = bytes(argument.retrieve())
        urb = argument.resolve(0, 56)
        fields = bytes(urb.retrieve())
        size, due_s = struct.unpack_from("<i", fields, 24)[0], 0.0
        buffer = urb.resolve(16, size)
        if fields[0] == CONTROL:
            packet = bytes(buffer.retrieve())
            setup = struct.unpack_from("<BBHHH", packet)
            answer = self.control(*setup, packet[8:])[: setup[4]]
            buffer.update(8, answer)
        else:
            answer = self.samples(size)
            buffer.update(0, answer)
            self.began_s, self.sent = self.began_s or time.monotonic(), self.sent + size // 2
            due_s = self.began_s + self.sent / self.spec["sample_rate"]
            self.since_noise = 0 if BOARD["noise"] else self.since_noise + 1
            due_s = float("inf") if self.since_noise > self.spec.get("dies_after", float("inf")) else due_s
        urb.update(28, struct.pack("<i", len(answer)))
        queue.append({"address": address, "urb": urb, "buffer": buffer, "due_s": due_s})


def main(scene_path, *command):
    with open(scene_path) as file:
        specs = json.load(file)
    testbed, handlers = UMockdev.Testbed.new(), []
    for number, spec in enumerate(specs, 2):
        node = f"bus/usb/001/{number:03d}"
        testbed.add_from_string(
            f"P: /devices/usb1/1-{number}\nN: {node}\nE: SUBSYSTEM=usb\nE: DEVTYPE=usb_device\n"
            f"E: DEVNAME=/dev/{node}\nE: BUSNUM=001\nE: DEVNUM={number:03d}\nA: busnum=1\\n\n"
            f"A: devnum={number}\\n\nA: speed=480\\n\nA: bConfigurationValue=1\\n\n"
            f"H: descriptors={descriptors(spec).hex().upper()}\n"
        )
        with open(f"{testbed.get_root_dir()}/dev/{node}", "wb") as file:
            file.write(bytes(2**20))  # librtlsdr maps the node
        handlers.append(UMockdev.IoctlBase())
        handlers[-1].connect("handle-ioctl", Device(spec).handle)
        testbed.attach_ioctl(f"/dev/{node}", handlers[-1])
    code = subprocess.run(
        command, env={**os.environ, "UMOCKDEV_DIR": testbed.get_root_dir()}, timeout=240
    ).returncode
    with open(f"{scene_path}.log", "w") as file:
        json.dump(LOG, file)
    return code


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
