# SPDX-License-Identifier: GPL-2.0
#
# In the guest, `make run_tests` runs these under kselftest's own runner.

TEST_PROGS := checks.sh table.sh refusal.sh io.sh lifecycle.sh geometry.sh mucache.sh rings.sh adaptive.sh streams.sh \
	fio.sh filesystems.sh cuts.sh damage.sh idle.sh large.sh \
	stacks.sh stacks_raid.sh cache_dev.sh cache_moves.sh \
	smradm.sh smradm-fsck.sh rescue.sh \
	serve.sh faults.sh bad_sectors.sh scrub.sh power.sh formats.sh memory.sh shingles.sh \
	layouts.sh gathering.sh alignment.sh resume.sh queueing.sh sleep.sh paths.sh field.sh manual.sh record.sh
# It needs the debug kernel.
TEST_PROGS_EXTENDED := allocations.sh
TEST_FILES := lib.sh lib settings

KSELFTEST ?= /opt/kernel/source/tools/testing/selftests
-include $(KSELFTEST)/lib.mk

# These are of one layout, or of none.
PARTICULAR := checks.sh serve.sh mucache.sh rings.sh adaptive.sh shingles.sh layouts.sh cache_dev.sh cache_moves.sh formats.sh manual.sh \
	record.sh gathering.sh
# These take a zoned disk throughout.
ZONED := alignment.sh streams.sh large.sh smradm.sh smradm-fsck.sh paths.sh field.sh

.PHONY: list list-common
list:
	@echo $(TEST_PROGS)

list-common:
	@echo $(filter-out $(PARTICULAR) $(if $(filter vguard caveat strict-append,$(STL_LAYOUT)),$(ZONED)),$(TEST_PROGS))
