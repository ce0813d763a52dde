import event_model
import numpy as np


class Collector(list):
    """A callback that keeps every (name, document) pair."""

    __hash__ = object.__hash__
    __eq__ = object.__eq__

    def __call__(self, name, document):
        self.append((name, document))

    def named(self, wanted):
        return [document for name, document in self if name == wanted]

    def events(self, stream="primary"):
        descriptors = {d["uid"] for d in self.named("descriptor") if d["name"] == stream}
        return [event for event in self.named("event") if event["descriptor"] in descriptors]

    def column(self, key, stream="primary"):
        return [event["data"][key] for event in self.events(stream)]

    def validate(self):
        """Check the schemas, and that each reading has the shape that was announced."""
        assert self
        for name, document in self:
            event_model.schema_validators[event_model.DocumentNames[name]].validate(document)
        keys = {d["uid"]: d["data_keys"] for d in self.named("descriptor")}
        for event in self.named("event"):
            for key, value in event["data"].items():
                shape = keys[event["descriptor"]][key]["shape"]
                assert len(shape) == np.ndim(value), key
                assert all(a in (b, None) for a, b in zip(shape, np.shape(value), strict=True)), key
