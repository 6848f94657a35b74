// SPDX-License-Identifier: GPL-2.0

//! The command line. Its comments are also the help and the manual page.

use crate::line::Setting;
use crate::name;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Arg, ArgMatches, Args, FromArgMatches, Parser, Subcommand, ValueHint};
use std::path::PathBuf;
use std::time::Duration;
use stl::config::{parse_size, LayoutKind, OptionInfo, CACHE_DEV, OPTIONS};
use stl::format::Uuid;
use stl::units::Sectors;

/// Administers smr-stl volumes: ordinary disks made of host-managed SMR ones
#[derive(Parser)]
#[command(name = "smradm", version, disable_help_subcommand = true)]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Subcommand)]
pub enum Command {
    /// Make a new volume, destroying all that the disk holds
    ///
    /// A disk that is in use is refused. So is one that holds a volume, a file system, a partition
    /// table or written zones, unless --force is given. The module is not needed.
    Format(Format),
    /// Start a volume, as /dev/mapper/NAME
    ///
    /// It is no error if the volume already runs.
    Start(Start),
    /// Stop volumes
    Stop {
        /// A running volume: its name, its node or one of its devices
        #[arg(value_name = "NAME", required_unless_present = "all")]
        names: Vec<String>,
        /// Stop every volume that is not in use
        #[arg(long, conflicts_with = "names")]
        all: bool,
    },
    /// Print the table line that starts a volume with dmsetup
    Table(Devices),
    /// List the volumes on this machine's disks
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Rename a stopped volume, or give a copy of one a UUID of its own
    ///
    /// It is safe to interrupt.
    Relabel(Relabel),
    /// Show a volume's geometry, capacity, health and zones, whether or not it runs
    Info {
        #[command(flatten)]
        devices: Devices,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Show how running volumes are doing
    Status(Status),
    /// Check a stopped volume, without writing to it
    ///
    /// The exit status is fsck's: 0 if the volume is sound, 4 if it is damaged, 8 if it could not
    /// be checked, and 16 for a usage error.
    Check {
        #[command(flatten)]
        devices: Devices,
        /// Also read all of the data
        #[arg(long)]
        data: bool,
    },
    /// Mend a stopped volume's metadata from its good copies
    ///
    /// If both superblocks are gone, it works them out from the journal. A volume of default
    /// settings needs no flags for that, and any other those that format was given.
    ///
    /// It is safe to interrupt. The exit status is what check would give afterwards.
    Repair(Repair),
    /// Write all that a running volume has cached to its home zones
    ///
    /// It is safe to interrupt. A volume need not be drained before it is stopped.
    Drain {
        /// A running volume: its name, its node or one of its devices
        name: String,
    },
    /// Attach or detach a cache device
    #[command(disable_help_subcommand = true)]
    Cache {
        #[command(subcommand)]
        action: crate::command::cache::Action,
    },
    Scrub(crate::command::scrub::Arguments),
    /// Copy a stopped volume to a file or a disk, without the module
    ///
    /// A file is made sparse. What cannot be read is reported and written as zeros, and the exit
    /// status is then 1.
    Export(Export),
    /// Identify a device, for udev
    ///
    /// Prints SMR_STL_UUID, SMR_STL_NAME and SMR_STL_ROLE (disk or cache). For a device that is
    /// not a volume's, it prints nothing, and the exit status is 1.
    Probe {
        /// Any block device
        #[arg(value_name = "DEV")]
        device: PathBuf,
    },
    /// Wait until a disk has a size, for udev
    ///
    /// A disk whose zone report failed has none. This has the kernel try again, at least once a
    /// minute, and then tells udev, which starts the disk's volume.
    Wait {
        /// A host-managed disk
        #[arg(value_name = "DEV")]
        device: PathBuf,
    },
    /// Print a shell's completion script
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page
    Man,
}

#[derive(Args)]
pub struct Devices {
    /// The volume's zoned disk, or its cache device; for info, check and export, also an image
    #[arg(value_name = "DEV")]
    pub device: PathBuf,
    /// The volume's cache device [default: found by its UUID]
    #[arg(long, value_name = "DEV")]
    pub cache_dev: Option<PathBuf>,
    /// An option of the table line for this time only, such as cleaning=lru or recovery=salvage
    #[arg(long = "option", short, value_name = "NAME=VALUE", value_parser = setting)]
    pub options: Vec<Setting>,
}

#[derive(Args)]
pub struct Format {
    /// A host-managed zoned disk, or a write-anywhere one for a layout that takes it
    #[arg(value_name = "DEV")]
    pub device: PathBuf,
    /// How the volume is laid out [default: adaptive, or mucache with an option that only it has]
    #[arg(long, value_parser = layouts())]
    pub layout: Option<LayoutKind>,
    #[arg(long, value_name = "SIZE", help = unit_help())]
    pub unit: Option<String>,
    /// The volume's name in /dev/mapper [default: smr- and the start of its UUID]
    #[arg(long, value_parser = name::parse)]
    pub name: Option<String>,
    /// Destroy what the disk holds
    #[arg(long, short)]
    pub force: bool,
    #[command(flatten)]
    pub options: Options<true>,
}

#[derive(Args)]
pub struct Relabel {
    #[command(flatten)]
    pub devices: Devices,
    /// The new name
    #[arg(value_parser = name::parse, required_unless_present = "new_uuid")]
    pub name: Option<String>,
    /// Give it a new, random UUID, so that it can run beside the volume that it is a copy of
    #[arg(long)]
    pub new_uuid: bool,
}

const REBUILDING: &str = "If both superblocks are gone";

#[derive(Args)]
pub struct Repair {
    #[command(flatten)]
    pub devices: Devices,
    /// Only say what would be done
    #[arg(long, short = 'n')]
    pub dry_run: bool,
    /// The layout that it was formatted with [default: whichever fits]
    #[arg(long, value_parser = layouts(), help_heading = REBUILDING)]
    pub layout: Option<LayoutKind>,
    /// The unit that it was formatted with [default: whichever fits]
    #[arg(long, value_name = "SIZE", help_heading = REBUILDING)]
    pub unit: Option<String>,
    /// The length of the table that formatted it, if that was more than the usual capacity
    #[arg(long, value_name = "SIZE", value_parser = length, help_heading = REBUILDING)]
    pub length: Option<Sectors>,
    /// Which volume, if the disk has traces of several
    #[arg(long, value_parser = uuid, help_heading = REBUILDING)]
    pub uuid: Option<Uuid>,
    /// The name to give it [default: smr- and the start of its UUID]
    #[arg(long, value_parser = name::parse, help_heading = REBUILDING)]
    pub name: Option<String>,
    /// Overwrite another program's signature, and go ahead in spite of doubts
    #[arg(long, short, help_heading = REBUILDING)]
    pub force: bool,
    #[command(flatten)]
    pub options: Options<false>,
}

#[derive(Args)]
pub struct Start {
    #[command(flatten)]
    pub devices: Devices,
    /// Never write to the disk
    #[arg(long, short)]
    pub read_only: bool,
    /// For udev and systemd: succeed if the volume runs in either mode, or its other device has yet
    /// to appear
    #[arg(long)]
    pub auto: bool,
}

#[derive(Args)]
pub struct Status {
    /// A running volume: its name, its node or one of its devices [default: all]
    pub name: Option<String>,
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// Print metrics for node_exporter's textfile collector
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    pub prometheus: bool,
    /// Show it again every two seconds, or as often as given
    #[arg(long, short, value_name = "SECONDS", value_parser = seconds)]
    #[arg(num_args = 0..=1, require_equals = true, default_missing_value = "2")]
    pub watch: Option<Duration>,
    /// Leave out the zone map, and so ask nothing of the disk
    #[arg(long)]
    pub no_zones: bool,
}

#[derive(Args)]
pub struct Export {
    #[command(flatten)]
    pub devices: Devices,
    /// A new file, a block device, or - for standard output
    pub file: PathBuf,
    /// Overwrite FILE
    #[arg(long, short)]
    pub force: bool,
}

fn seconds(word: &str) -> Result<Duration, &'static str> {
    let number = word.parse().ok().filter(|n| (0.1..=86400.0).contains(n));
    let seconds = number.map(Duration::from_secs_f64);
    seconds.ok_or("expected a number of seconds from 0.1 to 86400")
}

fn length(word: &str) -> Result<Sectors, String> {
    parse_size("length", word).map_err(|error| error.to_string())
}

fn uuid(word: &str) -> Result<Uuid, &'static str> {
    let number = u128::from_str_radix(&word.replace('-', ""), 16).ok();
    let uuid = number.map(|number| Uuid(number.to_be_bytes()));
    uuid.filter(|uuid| uuid.to_string().eq_ignore_ascii_case(word))
        .ok_or("expected a UUID, as smradm prints it")
}

fn setting(word: &str) -> Result<Setting, &'static str> {
    let (name, value) = word.split_once('=').ok_or("expected NAME=VALUE")?;
    Ok((name.replace('-', "_"), value.into()))
}

fn layouts() -> impl TypedValueParser<Value = LayoutKind> {
    let words = LayoutKind::ALL.iter().map(|layout| layout.word());
    PossibleValuesParser::new(words).try_map(|word| {
        let found = LayoutKind::ALL.iter().find(|layout| layout.word() == word);
        found.copied().ok_or("no such layout")
    })
}

fn unit_help() -> String {
    let default = |layout: &LayoutKind| {
        let (name, size) = (layout.unit_name(), layout.default_unit());
        format!("{layout}'s {name} [default: {size}]")
    };
    let defaults: Vec<_> = LayoutKind::ALL.iter().map(default).collect();
    format!("The layout's unit: {}", defaults.join(", "))
}

/// `recovery` is a choice for one start, and no superblock remembers it.
fn format_options(cache_dev: bool) -> impl Iterator<Item = &'static OptionInfo> {
    let is_flag = move |name| name != "recovery" && (cache_dev || name != CACHE_DEV);
    OPTIONS.iter().filter(move |option| is_flag(option.name))
}

fn flag(option: &OptionInfo) -> Arg {
    let mut help = option.help.to_owned();
    if option.layouts.len() < LayoutKind::ALL.len() {
        let words: Vec<_> = option.layouts.iter().map(|layout| layout.word()).collect();
        help += &format!(" [for {}]", words.join(", "));
    }
    let long: &str = option.name.replace('_', "-").leak();
    let hint: &str = option.hint.replace(" or ", "|").replace(", ", "|").leak();
    let flag = Arg::new(option.name).long(long);
    let flag = flag.help(help).help_heading("Layout options");
    match option.name {
        CACHE_DEV => flag.value_name("DEV").value_hint(ValueHint::FilePath),
        _ => flag.value_name(hint),
    }
}

/// The table line's options that were given as flags, each with its value. `CACHE` says whether
/// `--cache-dev` is among them, rather than a flag of [`Devices`].
pub struct Options<const CACHE: bool>(pub Vec<Setting>);

impl<const CACHE: bool> Args for Options<CACHE> {
    fn augment_args(command: clap::Command) -> clap::Command {
        command.args(format_options(CACHE).map(flag))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl<const CACHE: bool> FromArgMatches for Options<CACHE> {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        let given = |name: &str| Some((name.into(), matches.get_one::<String>(name)?.clone()));
        let names = format_options(CACHE).map(|option| option.name);
        Ok(Self(names.filter_map(given).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|options| *self = options)
    }
}
