"""The live work of rtaec run, rtaec check and rtaec bank measure."""
