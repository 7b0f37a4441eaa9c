"""The linkages that go on from the first level of RS by merging reciprocal nearest clusters."""
