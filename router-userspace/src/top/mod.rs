//! `weir top`: a live view of links, streams and repairs.

mod model;
mod view;

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, ensure};
use clap::Args;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use tokio::sync::mpsc;

use self::model::{Model, TOPICS};
use crate::config::values;
use crate::control::{self, Request};
use crate::hosts;
use crate::show::Filter;
use crate::state_dir::StateDir;

const PAGE: usize = 10;

#[derive(Args)]
pub struct Top {
    /// How often it is brought up to date
    #[arg(long, value_name = "TIME", value_parser = values::duration, default_value = "500ms")]
    interval: Duration,
    #[command(flatten)]
    filter: Filter,
}

impl Top {
    pub async fn run(&self, state_dir: &StateDir) -> Result<()> {
        ensure!(
            std::io::stdout().is_terminal(),
            "this needs a terminal; in a script, use `weir show`"
        );
        let mut model = Model::default();
        self.read(state_dir, &mut model).await?;
        let mut terminal = ratatui::try_init()?;
        let result = tokio::select! {
            result = self.show(state_dir, &mut terminal, model) => result,
            result = hosts::end(None) => result,
        };
        // The terminal may be gone.
        let _ = (terminal.show_cursor(), ratatui::try_restore());
        result
    }

    async fn read(&self, state_dir: &StateDir, model: &mut Model) -> Result<()> {
        let mut reports = TOPICS.map(|_| Vec::new());
        for (topic, entries) in TOPICS.into_iter().zip(&mut reports) {
            *entries = topic.entries(control::ask(state_dir, &Request::Show(topic)).await?);
            entries.retain_mut(|entry| self.filter.keeps(entry));
        }
        model.update(&reports);
        Ok(())
    }

    async fn show(
        &self,
        state_dir: &StateDir,
        terminal: &mut DefaultTerminal,
        mut model: Model,
    ) -> Result<()> {
        let (sender, mut events) = mpsc::channel(16);
        std::thread::spawn(move || {
            while event::read().is_ok_and(|event| sender.blocking_send(event).is_ok()) {}
        });
        let (mut scrolled, mut next) = (0, tokio::time::Instant::now() + self.interval);
        loop {
            terminal.draw(|frame| view::draw(frame, &model, &mut scrolled))?;
            tokio::select! {
                () = tokio::time::sleep_until(next) => {
                    // The router may be restarting.
                    model.trouble = self.read(state_dir, &mut model).await.err().map(|it| it.to_string());
                    next = tokio::time::Instant::now() + self.interval;
                }
                event = events.recv() => match event {
                    None => return Ok(()),
                    Some(Event::Key(key)) => match key.code {
                        KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                        KeyCode::Char('c') if key.modifiers.contains(KeyModifiers::CONTROL) => return Ok(()),
                        KeyCode::Down | KeyCode::Char('j') => scrolled += 1,
                        KeyCode::Up | KeyCode::Char('k') => scrolled = scrolled.saturating_sub(1),
                        KeyCode::PageDown => scrolled += PAGE,
                        KeyCode::PageUp => scrolled = scrolled.saturating_sub(PAGE),
                        _ => {}
                    },
                    Some(_) => {}
                },
            }
        }
    }
}
