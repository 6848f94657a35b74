// SPDX-License-Identifier: GPL-2.0

//! Plots, as SVG.

use anyhow::Result;
use plotters::coord::ranged1d::{DefaultFormatting, KeyPointHint};
use plotters::prelude::*;
use std::ops::Range;

const SIZE: (u32, u32) = (640, 360);
const FONT: (&str, u32) = ("sans-serif", 15);
const LEGEND_ROW: u32 = 20;
/// They stay apart for the colour-blind.
const COLOURS: [RGBColor; 7] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(60, 60, 60),
];

/// Text as it is written in HTML or SVG.
pub fn escape(text: &str) -> String {
    text.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}

/// How an axis is divided.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scale {
    /// Evenly, from zero.
    Linear,
    /// By powers of ten.
    Log,
    /// By powers of two.
    Doubling,
}

/// An axis. Its coordinates are the values' logarithms, unless it is linear.
struct Axis {
    scale: Scale,
    range: Range<f64>,
}

impl Scale {
    fn position(self, value: f64) -> f64 {
        match self {
            Self::Linear => value,
            Self::Log => value.log10(),
            Self::Doubling => value.log2(),
        }
    }

    fn label(self, position: f64) -> String {
        let value = match self {
            Self::Linear => position,
            Self::Log => 10f64.powf(position),
            Self::Doubling => position.exp2(),
        };
        let digits = format!("{value:.8}");
        digits.trim_end_matches('0').trim_end_matches('.').into()
    }

    fn axis(self, values: impl Iterator<Item = f64>) -> Axis {
        let positions = values
            .map(|value| self.position(value))
            .filter(|it| it.is_finite());
        let (low, high) = positions.fold((f64::MAX, f64::MIN), |(low, high), it| {
            (low.min(it), high.max(it))
        });
        let range = match self {
            _ if low > high => 0.0..1.0,
            Self::Linear => 0.0..if high > 0.0 { high * 1.05 } else { 1.0 },
            _ => low.floor()..high.ceil().max(low.floor() + 1.0),
        };
        Axis { scale: self, range }
    }
}

impl Axis {
    fn even(&self) -> plotters::coord::types::RangedCoordf64 {
        self.range.clone().into()
    }
}

impl Ranged for Axis {
    type FormatOption = DefaultFormatting;
    type ValueType = f64;

    /// What lies beyond the axis, as zero does on a logarithmic one, is drawn at its end.
    fn map(&self, position: &f64, pixels: (i32, i32)) -> i32 {
        self.even()
            .map(&position.clamp(self.range.start, self.range.end), pixels)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<f64> {
        match self.scale {
            _ if hint.weight().allow_light_points() => Vec::new(),
            Scale::Linear => self.even().key_points(hint),
            _ => (self.range.start as i32..=self.range.end as i32)
                .map(f64::from)
                .collect(),
        }
    }

    fn range(&self) -> Range<f64> {
        self.range.clone()
    }
}

/// One line, or one row of marks.
pub struct Series {
    /// What the legend calls it.
    pub label: String,
    /// Its points.
    pub points: Vec<(f64, f64)>,
}

type Area<'a> = DrawingArea<SVGBackend<'a>, plotters::coord::Shift>;

/// Gives `draw` a white area, above a legend.
fn with_legend(series: &[Series], draw: impl FnOnce(&Area<'_>) -> Result<()>) -> Result<String> {
    let widest = series.iter().map(|it| it.label.len()).max().unwrap_or(0) as u32 * 8 + 40;
    let (columns, mut svg) = (((SIZE.0 - 70) / widest).max(1), String::new());
    let height = SIZE.1 + LEGEND_ROW * (series.len() as u32).div_ceil(columns);
    {
        let whole = SVGBackend::with_string(&mut svg, (SIZE.0, height)).into_drawing_area();
        whole.fill(&WHITE)?;
        let (plot, legend) = whole.split_vertically(SIZE.1);
        draw(&plot)?;
        for ((index, series), colour) in (0..).zip(series).zip(COLOURS.iter().cycle()) {
            let (x, y) = (
                (70 + index % columns * widest) as i32,
                (index / columns * LEGEND_ROW) as i32,
            );
            legend.draw(&Rectangle::new(
                [(x, y + 4), (x + 14, y + 12)],
                colour.filled(),
            ))?;
            legend.draw(&Text::new(series.label.as_str(), (x + 20, y + 2), FONT))?;
        }
        whole.present()?;
    }
    Ok(svg)
}

/// A plot of lines. Each axis has a title.
#[allow(missing_docs)]
pub struct Lines<'a> {
    pub x: (&'a str, Scale),
    pub y: (&'a str, Scale),
    pub series: Vec<Series>,
}

impl Lines<'_> {
    /// Draws it.
    pub fn svg(&self) -> Result<String> {
        let ((x_title, x), (y_title, y)) = (self.x, self.y);
        let points = || self.series.iter().flat_map(|series| &series.points);
        with_legend(&self.series, |area| {
            let mut chart = ChartBuilder::on(area)
                .margin(10)
                .margin_right(30)
                .x_label_area_size(45)
                .y_label_area_size(75)
                .build_cartesian_2d(
                    x.axis(points().map(|it| it.0)),
                    y.axis(points().map(|it| it.1)),
                )?;
            chart
                .configure_mesh()
                .x_labels(7)
                .x_desc(x_title)
                .y_desc(y_title)
                .x_label_formatter(&|&at| x.label(at))
                .y_label_formatter(&|&at| y.label(at))
                .label_style(FONT)
                .bold_line_style(BLACK.mix(0.1))
                .draw()?;
            for (series, colour) in self.series.iter().zip(COLOURS.iter().cycle()) {
                let points = series
                    .points
                    .iter()
                    .map(|point| (x.position(point.0), y.position(point.1)));
                let marks = if series.points.len() <= 16 { 3 } else { 0 };
                chart.draw_series(
                    LineSeries::new(points, colour.filled().stroke_width(2)).point_size(marks),
                )?;
            }
            Ok(())
        })
    }
}

/// A plot of bars on a logarithmic scale. A point's first coordinate is the number of its group.
pub struct Bars<'a> {
    /// What the lengths mean.
    pub title: &'a str,
    /// The name of each group.
    pub groups: Vec<String>,
    /// The bars.
    pub series: Vec<Series>,
}

impl Bars<'_> {
    /// Draws it.
    pub fn svg(&self) -> Result<String> {
        let groups = self.groups.len() as f64;
        let lengths = self
            .series
            .iter()
            .flat_map(|series| &series.points)
            .map(|it| it.1);
        // Longer labels of powers of two would run into each other.
        let scale = if lengths.clone().any(|length| length > 512.0) {
            Scale::Log
        } else {
            Scale::Doubling
        };
        let axis = scale.axis(lengths.chain([0.5]));
        with_legend(&self.series, |area| {
            let base = axis.range.start;
            let mut builder = ChartBuilder::on(area);
            builder
                .margin(10)
                .margin_left(150)
                .margin_right(30)
                .x_label_area_size(45);
            let mut chart = builder.build_cartesian_2d(axis, groups..0.0)?;
            chart
                .configure_mesh()
                .disable_y_mesh()
                .x_desc(self.title)
                .x_label_formatter(&|&at| scale.label(at))
                .label_style(FONT)
                .bold_line_style(BLACK.mix(0.1))
                .draw()?;
            for (index, name) in self.groups.iter().enumerate() {
                let (_, y) = chart.backend_coord(&(base, index as f64 + 0.5));
                area.draw(&Text::new(name.as_str(), (5, y - 7), FONT))?;
            }
            let width = 0.8 / self.series.len() as f64;
            for ((index, series), colour) in
                self.series.iter().enumerate().zip(COLOURS.iter().cycle())
            {
                chart.draw_series(series.points.iter().map(|&(group, length)| {
                    let top = group + 0.1 + index as f64 * width;
                    Rectangle::new(
                        [(base, top), (scale.position(length), top + width)],
                        colour.filled(),
                    )
                }))?;
            }
            Ok(())
        })
    }
}
