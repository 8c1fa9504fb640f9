//! The terminal of `weir top`: polling the daemon, drawing, and reading keys.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::{Result, ensure};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use tokio::sync::mpsc;

use super::model::{Model, Reports};
use super::view;
use crate::control::ask_for_entries;
use crate::hosts;
use crate::show::Filter;
use crate::state_dir::StateDir;

/// How many lines the page keys scroll.
const PAGE: usize = 10;

/// A live view of one router.
pub struct Screen<'a> {
    pub state_dir: &'a StateDir,
    /// The time between updates.
    pub interval: Duration,
    pub filter: &'a Filter,
}

impl Screen<'_> {
    /// Takes over the terminal until the user quits.
    pub async fn run(&self) -> Result<()> {
        ensure!(
            std::io::stdout().is_terminal(),
            "this needs a terminal; in a script, use `weir show`"
        );
        let mut model = Model::default();
        self.read(&mut model).await?;
        let mut terminal = ratatui::try_init()?;
        let result = tokio::select! {
            result = self.show(&mut terminal, model) => result,
            result = hosts::end(None) => result,
        };
        // Errors are ignored, because the terminal may be gone.
        let _ = (terminal.show_cursor(), ratatui::try_restore());
        result
    }

    async fn read(&self, model: &mut Model) -> Result<()> {
        let Self { state_dir, filter, .. } = self;
        model.update(&Reports {
            interfaces: filter.apply(ask_for_entries(state_dir).await?),
            // An older daemon does not know this topic.
            channels: filter.apply(ask_for_entries(state_dir).await.unwrap_or_default()),
            streams: filter.apply(ask_for_entries(state_dir).await?),
            repairs: filter.apply(ask_for_entries(state_dir).await?),
            rtts: filter.apply(ask_for_entries(state_dir).await?),
        });
        Ok(())
    }

    async fn show(&self, terminal: &mut DefaultTerminal, mut model: Model) -> Result<()> {
        let (sender, mut events) = mpsc::channel(16);
        std::thread::spawn(move || {
            while event::read().is_ok_and(|event| sender.blocking_send(event).is_ok()) {}
        });
        let (mut scrolled, mut next) = (0, tokio::time::Instant::now() + self.interval);
        loop {
            terminal.draw(|frame| view::draw(frame, &model, &mut scrolled))?;
            tokio::select! {
                () = tokio::time::sleep_until(next) => {
                    // An error is shown and not fatal, because the router may only be restarting.
                    model.trouble = self.read(&mut model).await.err().map(|it| it.to_string());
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
