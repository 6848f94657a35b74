# SPDX-License-Identifier: GPL-2.0

obj-$(CONFIG_DM_SMR_STL) += dm-smr-stl.o
dm-smr-stl-y := smr_stl.o sys/helpers.o

# Outside the kernel's tree there is no Kconfig, so the option is on unless make is told otherwise.
ifneq ($(KBUILD_EXTMOD),)
CONFIG_DM_SMR_STL_WRITE_ANYWHERE ?= y
$(if $(filter y n,$(CONFIG_DM_SMR_STL_WRITE_ANYWHERE)),,$(error CONFIG_DM_SMR_STL_WRITE_ANYWHERE must be y or n))
rustflags-$(CONFIG_DM_SMR_STL_WRITE_ANYWHERE) += --cfg CONFIG_DM_SMR_STL_WRITE_ANYWHERE
endif

# objtool knows Rust's functions that never return by name, and lacks the one
# that ends a future's state machine. A trap after each such call tells it.
RUSTFLAGS_smr_stl.o += -Ztrap-unreachable=no -Cllvm-args=-trap-unreachable

# A lower threshold than the default of 225 saves 5% of the text.
RUSTFLAGS_smr_stl.o += -Cllvm-args=-inline-threshold=150

# The kernel's bindings have nothing of device-mapper, so generate what they
# lack. Types that they do have are not repeated.
export DM_SMR_STL_BINDINGS := $(abspath $(obj))/bindings_generated.rs

dm-smr-stl-types := dm_target dm_dev dm_table mapped_device target_type \
	status_type_t map_info dm_report_zones_args dm_.*_fn \
	iterate_devices_callout_fn dax_access_mode dax_device
dm-smr-stl-functions := stl_.* vfree dm_register_target dm_unregister_target \
	dm_get_device dm_put_device dm_table_get_mode dm_table_get_md \
	dm_table_device_name dm_table_event dm_per_bio_data \
	dm_accept_partial_bio

# libclang is given only the flags that bear on the layout of types.
dm-smr-stl-cflags = -w --target=$(shell $(CC) -dumpmachine) -D__BINDGEN__ \
	$(NOSTDINC_FLAGS) $(LINUXINCLUDE) $(KBUILD_CPPFLAGS) \
	-include $(srctree)/include/linux/compiler_types.h -Wp,-MMD,$(depfile) \
	$(filter -D% -std=% -fms-extensions -fms-anonymous-structs -fshort-wchar \
		-funsigned-char,$(KBUILD_CFLAGS) $(modname_flags) $(modkern_cflags))

quiet_cmd_stl_bindgen = BINDGEN $@
      cmd_stl_bindgen = $(BINDGEN) $< --rust-target 1.85 --use-core \
	--ctypes-prefix ffi --with-derive-default --no-layout-tests \
	--no-doc-comments --no-debug '.*' --no-recursive-allowlist \
	$(foreach name,$(dm-smr-stl-types),--allowlist-type '$(name)') \
	$(foreach name,$(dm-smr-stl-functions),--allowlist-function '$(name)') \
	--allowlist-var 'STL_.*|stl_.*|DM_(MAPIO|ENDIO|TARGET)_.*' \
	-o $@ -- $(dm-smr-stl-cflags)

targets += bindings_generated.rs
$(obj)/bindings_generated.rs: $(src)/sys/helpers.h FORCE
	$(call if_changed_dep,stl_bindgen)

$(obj)/smr_stl.o: $(obj)/bindings_generated.rs
