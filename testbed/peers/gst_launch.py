"""gst-launch-1.0, for a pipeline whose element `encoder` has properties that are GValueArrays.

GStreamer 1.22 cannot read those from a command line.

usage: gst_launch.py [PROPERTY=NUMBER,NUMBER,...]... -- PIPELINE...
"""

import sys
import warnings

import gi

gi.require_version("Gst", "1.0")
from gi.repository import GObject, Gst

warnings.simplefilter("ignore", DeprecationWarning)
Gst.init(None)
split = sys.argv.index("--")
pipeline = Gst.parse_launchv(sys.argv[split + 1 :])

for setting in sys.argv[1:split]:
    name, numbers = setting.split("=")
    array = GObject.ValueArray.new(0)
    for number in numbers.split(","):
        array.append(GObject.Value(GObject.TYPE_INT, int(number)))
    pipeline.get_by_name("encoder").set_property(name, array)

pipeline.set_state(Gst.State.PLAYING)
ends = Gst.MessageType.EOS | Gst.MessageType.ERROR
message = pipeline.get_bus().timed_pop_filtered(Gst.CLOCK_TIME_NONE, ends)
pipeline.set_state(Gst.State.NULL)
if message.type == Gst.MessageType.ERROR:
    sys.exit(str(message.parse_error()))
